//! Files that appear whole or not at all, and the lock that gives them a single writer.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Syncing as it goes keeps a large file from filling a container's memory with dirty pages,
/// and from stalling the log's syncs behind one long flush.
const SYNC_EVERY_BYTES: usize = 16 * 1024 * 1024;

pub trait Context<T> {
    /// Puts the file's name in front of an error.
    fn about(self, path: &Path) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn about(self, path: &Path) -> io::Result<T> {
        self.map_err(Into::into)
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
    }
}

/// Turns a file that is not there into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

pub fn invalid(cause: impl Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes the creation or renaming of `path` survive a loss of power.
pub fn sync_name(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all().or_else(|error| match error.kind() {
        // Some file systems cannot sync a folder, and have nothing better to offer.
        ErrorKind::InvalidInput | ErrorKind::Unsupported => Ok(()),
        _ => Err(error),
    })
}

/// A file without a name, which goes when it is closed.
pub fn scratch_file(dir: &Path) -> io::Result<File> {
    tempfile::tempfile_in(dir).about(dir)
}

/// The next content of a file. Unless it is committed, the file stays as it was.
///
/// The temporary name is fixed, so crashes leave one stray file at most. The caller holds the lock.
pub struct Draft {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
    unsynced_bytes: usize,
}

impl Draft {
    pub fn temporary_path(target: &Path) -> PathBuf {
        target.with_added_extension("tmp")
    }

    pub fn of(target: &Path) -> io::Result<Self> {
        let temporary = Self::temporary_path(target);
        let file = File::create(&temporary).about(&temporary)?;
        let draft = Self { file, temporary, target: target.into(), unsynced_bytes: 0 };
        if let Ok(old) = fs::metadata(target) {
            // Some network file systems have no permissions to keep.
            _ = draft.file.set_permissions(old.permissions());
        }
        Ok(draft)
    }

    pub fn commit(self) -> io::Result<()> {
        self.commit_if(|| Ok(()))
    }

    /// Asks `permit` at the last moment, and keeps what it gives until the file is replaced.
    pub fn commit_if<T>(self, permit: impl FnOnce() -> io::Result<T>) -> io::Result<()> {
        self.file.sync_all().about(&self.temporary)?;
        // While this is open, the rename does not have to free the old file's blocks.
        let _old = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.target);
        let permit = permit()?;
        fs::rename(&self.temporary, &self.target).about(&self.target)?;
        drop(permit);
        sync_name(&self.target).about(&self.target)
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_EVERY_BYTES {
            self.unsynced_bytes = 0;
            self.file.sync_data().about(&self.temporary)?;
        }
        self.file.write(bytes).about(&self.temporary).inspect(|len| self.unsynced_bytes += len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.temporary);
    }
}

/// The right to write a file, or a set of them. It ends with the process, however that ends.
///
/// The lock is on a file beside the data, since the data's own file is replaced by every save.
/// It is a courtesy: where the file system has none to give, the server goes on without.
#[derive(Default)]
pub struct Lock {
    held: Option<(File, PathBuf)>,
    has_warned: bool,
}

impl Lock {
    /// Locks `subject`, giving up any other. Fails only if another server has it.
    pub fn hold(&mut self, subject: &Path) -> io::Result<()> {
        self.hold_by(subject, File::try_lock)
    }

    fn hold_by(
        &mut self,
        subject: &Path,
        try_lock: impl Fn(&File) -> Result<(), TryLockError>,
    ) -> io::Result<()> {
        const MAX_TRIES: usize = 8;
        let path = subject.with_added_extension("lock");
        // The name may come to mean another file at any time: its last holder removes it.
        for _ in 0..MAX_TRIES {
            if self.held.as_ref().is_some_and(|(file, _)| is_at(file, &path)) {
                break;
            }
            // One that another user left behind may be open to reading only, which will do.
            let opened = File::options().append(true).create(true).open(&path);
            let opened = opened.or_else(|error| File::open(&path).map_err(|_| error));
            match opened
                .map_err(TryLockError::Error)
                .and_then(|file| try_lock(&file).map(|()| file))
            {
                Ok(file) => {
                    self.release();
                    self.held = Some((file, path.clone()));
                }
                Err(TryLockError::WouldBlock) => {
                    let cause = "another server is using it; give each its own dir";
                    return Err(io::Error::new(ErrorKind::WouldBlock, cause)).about(subject);
                }
                Err(TryLockError::Error(error)) => {
                    if !std::mem::replace(&mut self.has_warned, true) {
                        tracing::warn!("Going on without a lock: {}: {error}", path.display());
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    fn release(&mut self) {
        if let Some((file, path)) = self.held.take()
            && is_at(&file, &path)
        {
            _ = fs::remove_file(path);
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.release();
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    file.metadata().is_ok_and(|open| fs::metadata(path).ok().map(identity) == Some(identity(open)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_holder_makes_a_lock_fail() {
        let folder = tempfile::tempdir().unwrap();
        let (subject, mut first) = (folder.path().join("dump.rdb"), Lock::default());
        for code in [libc::ENOLCK, libc::ENOSYS, libc::EOPNOTSUPP] {
            let fail = |_: &File| Err(TryLockError::Error(io::Error::from_raw_os_error(code)));
            first.hold_by(&subject, fail).unwrap();
        }
        first.hold(&subject).unwrap();
        assert_eq!(Lock::default().hold(&subject).unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(first);
        Lock::default().hold(&subject).unwrap();
    }
}
