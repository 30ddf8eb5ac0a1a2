//! The forwarding engine: RX threads, queues and shards.
