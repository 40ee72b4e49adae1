mod sink;
mod source;
mod table;
