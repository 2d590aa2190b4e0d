//! Disks that are slow or full, and data to put on them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode};
use rustix::process::{Pid, Resource, Rlimit};

use super::{Client, Server};

/// Writes a key of every type, with expiry, in two databases, and a function library.
pub const SAMPLE: &str = r##"
    SET string "a\x00b" PXAT 9999999999999
    RPUSH list a 1 b
    SADD set a b
    SADD ints 1 70000
    ZADD zset 0.1 a -inf b
    HSET hash a 1 b 2
    HPEXPIREAT hash 9999999999999 FIELDS 1 a
    XADD stream 1-1 a 1
    XADD stream 2-1 b 2
    XGROUP CREATE stream group 0
    XREADGROUP GROUP group reader COUNT 1 STREAMS stream >
    FUNCTION LOAD "#!lua name=library\nredis.register_function('seven', function() return 7 end)"
    SELECT 5
    SET other 12
    SELECT 0
"##;

/// Checks for what [`SAMPLE`] wrote.
pub const SAMPLE_IS_THERE: &str = r#"
    GET string -> "a\x00b"
    PEXPIRETIME string -> 9999999999999
    LRANGE list 0 -1 -> ["a", "1", "b"]
    SMEMBERS set -> unordered["a", "b"]
    SMEMBERS ints -> ["1", "70000"]
    ZRANGE zset 0 -1 WITHSCORES -> ["b", "-inf", "a", "0.1"]
    HPEXPIRETIME hash FIELDS 2 a b -> [9999999999999, -1]
    XRANGE stream - + -> [["1-1", ["a", "1"]], ["2-1", ["b", "2"]]]
    XPENDING stream group - + 10 -> [["1-1", "reader", _, 1]]
    FCALL seven 0 -> 7
    SELECT 5
    GET other -> "12"
    SELECT 0
"#;

/// Puts a pipe where the server expects a file, so that the test sets the pace of its I/O.
pub fn make_pipe(path: &Path) {
    rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
}

/// Runs `skerry check`, and returns whether it passed and all that it printed.
pub fn check_file(path: &Path) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_skerry")).arg("check").arg(path).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

impl Server {
    /// Makes the server's writes fail beyond this size of file, as on a full disk.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        let pid = Pid::from_raw(self.pid().cast_signed());
        let limit = Rlimit { current: bytes, ..rustix::process::getrlimit(Resource::Fsize) };
        rustix::process::prlimit(pid, Resource::Fsize, limit).unwrap();
    }

    /// Every file under the server's folder, by its path from there.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let (mut files, mut paths) = (BTreeMap::new(), vec![self.dir().to_owned()]);
        while let Some(path) = paths.pop() {
            match fs::read_dir(&path) {
                Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => {
                    let name = path.strip_prefix(self.dir()).unwrap();
                    files.insert(name.into(), fs::read(&path).unwrap());
                }
            }
        }
        files
    }

    /// Sends SIGTERM and expects a clean exit.
    #[track_caller]
    pub fn terminate(&mut self) {
        self.signal(super::Signal::TERM);
        assert!(self.wait().success());
    }
}

impl Client {
    #[track_caller]
    pub fn await_save(&mut self) {
        self.await_info("rdb_bgsave_in_progress", 0);
    }

    #[track_caller]
    pub fn await_rewrite(&mut self) {
        self.await_info("aof_rewrite_scheduled", 0);
        self.await_info("aof_rewrite_in_progress", 0);
    }
}
