//! Holds every dependency's features constant, whichever package is built.
