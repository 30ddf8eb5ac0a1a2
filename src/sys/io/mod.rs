//! Packet I/O: rings, raw sockets and wake-ups.
