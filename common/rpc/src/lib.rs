//! Guarded gRPC servers and clients.
