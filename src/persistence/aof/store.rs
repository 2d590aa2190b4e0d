//! The log's folder. The manifest on disk is the only truth about it, and is replaced atomically,
//! so a crash at any point of a rewrite leaves either the old set of files or the new one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::manifest::{Manifest, Part};
use crate::config::Config;
use crate::persistence::files::{Context, Draft, Lock, if_present, invalid, sync_name};

#[derive(Clone, PartialEq, Eq)]
pub struct Store {
    folder: PathBuf,
    stem: String,
}

impl Store {
    pub fn of(config: &Config) -> Self {
        Self { folder: config.dir.join(&config.appenddirname), stem: config.appendfilename.clone() }
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.folder.join(&part.name)
    }

    pub fn exists(&self) -> bool {
        self.folder.is_dir()
    }

    /// Creates the folder if need be, and becomes its only writer.
    pub fn claim(&self, lock: &mut Lock) -> io::Result<()> {
        if !self.exists() {
            fs::create_dir(&self.folder)
                .and_then(|()| sync_name(&self.folder))
                .about(&self.folder)?;
        }
        lock.hold(&self.folder.join(&self.stem))
    }

    pub fn manifest(&self) -> io::Result<Option<Manifest>> {
        Manifest::read(&self.manifest_path())
    }

    pub fn list(&self, manifest: &Manifest) -> io::Result<()> {
        manifest.write(&self.manifest_path())
    }

    /// For a folder with no manifest: fails if it has data that a fresh log would overwrite.
    pub fn check_is_unused(&self) -> io::Result<()> {
        if Draft::temporary_path(&self.manifest_path()).exists() {
            return Ok(());
        }
        for entry in if_present(fs::read_dir(&self.folder))?.into_iter().flatten() {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if let Some(suffix) = name.strip_prefix(&self.stem)
                && let ["", _seq, "base" | "incr", _] = suffix.split('.').collect::<Vec<_>>()[..]
            {
                let cause = format!("it is missing, but {name} is there; restore or remove that");
                return Err(invalid(cause)).about(&self.manifest_path());
            }
        }
        Ok(())
    }

    /// Says that files are about to appear before there is a manifest to list them, so that a
    /// crash meanwhile is not taken for the loss of one. The first manifest replaces the mark.
    pub fn mark_as_new(&self) -> io::Result<()> {
        let mark = Draft::temporary_path(&self.manifest_path());
        File::create(&mark).and_then(|_| sync_name(&mark)).about(&mark)
    }

    pub fn next_base(&self, manifest: &Manifest) -> Part {
        self.part_after(manifest.base.as_ref(), "base.rdb")
    }

    /// Creates an empty increment, which the manifest does not list yet. It comes after
    /// `unlisted` too, if an earlier one is in that state.
    pub fn create_increment(
        &self,
        manifest: &Manifest,
        unlisted: Option<&Part>,
    ) -> io::Result<(Part, File)> {
        let last = manifest.increments.iter().chain(unlisted).max_by_key(|part| part.seq);
        let part = self.part_after(last, "incr.aof");
        let path = self.path(&part);
        Ok((part, File::create(&path).about(&path)?))
    }

    /// Makes a new base, and the increment that began at its instant, the whole log.
    pub fn replace(&self, old: Manifest, base: Part, increment: Option<Part>) -> io::Result<()> {
        let history = old.parts().chain(&old.history).cloned().collect();
        self.list(&Manifest { base: Some(base), increments: Vec::from_iter(increment), history })
    }

    /// Deletes the files that a rewrite has replaced. Whatever is left goes the next time.
    pub fn delete_history(&self) {
        let delete = || {
            let Some(manifest) = self.manifest()?.filter(|found| !found.history.is_empty()) else {
                return Ok(());
            };
            for old in &manifest.history {
                if manifest.parts().all(|part| part.name != old.name) {
                    if_present(fs::remove_file(self.path(old))).about(&self.path(old))?;
                }
            }
            self.list(&Manifest { history: Vec::new(), ..manifest })
        };
        if let Err(error) = delete() {
            tracing::warn!("Could not delete the old parts of the append-only file: {error}");
        }
    }

    /// The size of some parts together.
    pub fn bytes_of<'a>(&self, parts: impl IntoIterator<Item = &'a Part>) -> u64 {
        let len = |path: &Path| fs::metadata(path).map_or(0, |found| found.len());
        parts.into_iter().map(|part| len(&self.path(part))).sum()
    }

    fn manifest_path(&self) -> PathBuf {
        self.folder.join(&self.stem).with_added_extension("manifest")
    }

    fn part_after(&self, last: Option<&Part>, suffix: &str) -> Part {
        let seq = last.map_or(0, |last| last.seq) + 1;
        Part { name: format!("{}.{seq}.{suffix}", self.stem).into(), seq }
    }
}
