//! Tests that talk to real server processes over loopback, with one module per command family.
//!
//! They share one binary so that the suite links once. `support` explains how to write one.

mod acl;
mod acl_walk;
mod aof;
mod bitmap;
mod census;
mod client;
mod command_table;
mod concurrency;
mod config;
mod connection;
mod copy;
mod crash;
mod digest;
mod dump;
mod eviction;
mod exec_options;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod list;
mod list_blocking;
mod memory;
mod nonsense;
mod notifications;
mod process;
mod pubsub;
mod rename;
mod replication;
mod scripting;
mod set;
mod snapshot;
mod sort;
mod stream;
mod stream_blocking;
mod stream_groups;
mod string;
mod support;
mod telemetry;
mod tls;
mod tracking;
mod transaction;
mod zset;
