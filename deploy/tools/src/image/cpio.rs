//! The `newc` archives that Linux unpacks as its first file system.

const FOLDER: usize = 0o040_000;
const CHARACTER_DEVICE: usize = 0o020_000;
const FILE: usize = 0o100_000;

/// Root owns every entry, and every date is zero.
#[derive(Default)]
pub(super) struct Archive {
    bytes: Vec<u8>,
    entries: usize,
}

impl Archive {
    pub(super) fn folder(&mut self, path: &str) {
        self.entry(path, FOLDER | 0o755, (0, 0), &[]);
    }

    pub(super) fn character_device(&mut self, path: &str, device: (usize, usize)) {
        self.entry(path, CHARACTER_DEVICE | 0o600, device, &[]);
    }

    pub(super) fn file(&mut self, path: &str, permissions: usize, contents: &[u8]) {
        self.entry(path, FILE | permissions, (0, 0), contents);
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.entry("TRAILER!!!", 0, (0, 0), &[]);
        self.bytes
    }

    fn entry(&mut self, path: &str, mode: usize, (major, minor): (usize, usize), contents: &[u8]) {
        self.entries += 1;
        let name = format!("{}\0", path.trim_start_matches('/'));
        let (inode, links, size) = (self.entries, 1, contents.len());
        let fields = [inode, mode, 0, 0, links, 0, size, 0, 0, major, minor, name.len(), 0];
        let header: String = fields.iter().map(|field| format!("{field:08x}")).collect();
        self.aligned(format!("070701{header}{name}").as_bytes());
        self.aligned(contents);
    }

    fn aligned(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }
}
