//! The replicated log, the trigger loop, placement and the web page.
