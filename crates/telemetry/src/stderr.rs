//! Standard error, for a server that must go on when nobody reads it.
//!
//! A thread does the writing. The one who logs waits for it, so that a crash loses no line, but only
//! briefly, and after that not at all until the thread has caught up. Lines that do not fit the
//! buffer meanwhile are dropped and counted.

use std::io::Write;
use std::sync::{Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;

const BUFFER_BYTES: usize = 1 << 20;
const LINE_WAIT: Duration = Duration::from_millis(20);
const LAST_WAIT: Duration = Duration::from_secs(1);

static THREAD: Once = Once::new();
static CHANGED: Condvar = Condvar::new();
static BUFFER: Mutex<Buffer> =
    Mutex::new(Buffer { bytes: Vec::new(), dropped: 0, is_written: true, is_stalled: false });

struct Buffer {
    bytes: Vec<u8>,
    dropped: u64,
    is_written: bool,
    is_stalled: bool,
}

fn buffer() -> MutexGuard<'static, Buffer> {
    BUFFER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes one whole line in each write.
pub struct Stderr;

impl Stderr {
    pub fn new() -> Self {
        THREAD.call_once(|| drop(std::thread::spawn(write_for_ever)));
        Self
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let mut buffer = buffer();
        if buffer.bytes.len() >= BUFFER_BYTES {
            buffer.dropped += 1;
        } else {
            let wait = if buffer.is_stalled { Duration::ZERO } else { LINE_WAIT };
            send(buffer, line, wait);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Writes what a process says as it exits, after its logs. One that logs waits a second at most.
pub fn write_last_words(text: &str) {
    if THREAD.is_completed() {
        send(buffer(), text.as_bytes(), LAST_WAIT);
    } else {
        std::io::stderr().write_all(text.as_bytes()).ok();
    }
}

fn send(mut buffer: MutexGuard<'_, Buffer>, bytes: &[u8], wait: Duration) {
    buffer.bytes.extend_from_slice(bytes);
    buffer.is_written &= buffer.bytes.is_empty();
    CHANGED.notify_all();
    let waited = CHANGED.wait_timeout_while(buffer, wait, |it| !it.is_written);
    let (mut buffer, _) = waited.unwrap_or_else(PoisonError::into_inner);
    buffer.is_stalled = !buffer.is_written;
}

fn write_for_ever() {
    loop {
        let bytes = {
            let mut buffer = buffer();
            while buffer.bytes.is_empty() {
                (buffer.is_written, buffer.is_stalled) = (true, false);
                CHANGED.notify_all();
                buffer = CHANGED.wait(buffer).unwrap_or_else(PoisonError::into_inner);
            }
            std::mem::take(&mut buffer.bytes)
        };
        std::io::stderr().write_all(&bytes).ok();
        // The count is kept until there is room to log it.
        let has_room = |buffer: &MutexGuard<'_, Buffer>| buffer.bytes.len() < BUFFER_BYTES / 2;
        let dropped =
            Some(buffer()).filter(has_room).map_or(0, |mut it| std::mem::take(&mut it.dropped));
        if dropped > 0 {
            tracing::warn!(dropped, "log lines were lost, because standard error was not read");
        }
    }
}
