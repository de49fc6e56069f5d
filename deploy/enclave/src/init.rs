//! The duties of process 1, in an image that holds no other program.

use std::error::Error;
use std::time::Duration;
use std::{fs, io};

use kcs_launch::layout;
use kcs_proto::socket::Address;
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount};
use rustix::system::{RebootCommand, init_module, reboot};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const HEARTBEAT: u8 = 0xB7;
const HEARTBEAT_PORT: u32 = 9000;
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(30);

/// The first process of a container is not ours to treat as a machine.
pub(crate) fn booted_from_image() -> bool {
    std::process::id() == 1 && std::env::args_os().next().is_some_and(|name| name == layout::INIT)
}

pub(crate) fn prepare_machine() -> Result<(), Box<dyn Error>> {
    let flags = MountFlags::NOSUID | MountFlags::NOEXEC;
    for (kind, path) in [("devtmpfs", "/dev"), ("proc", "/proc"), ("sysfs", "/sys")] {
        mount(kind, path, kind, flags, None)
            .map_err(|cause| format!("cannot mount {path}: {cause}; the kernel needs {kind}"))?;
    }

    let modules = fs::read_dir(layout::MODULES)?.map(|entry| Ok(entry?.path()));
    let mut modules = modules.collect::<io::Result<Vec<_>>>()?;
    modules.sort();
    for (number, path) in (1..).zip(modules) {
        match init_module(&fs::read(path)?, c"") {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(cause) => Err(format!(
                "cannot load kernel module number {number}: {cause}; give `kcs image` modules \
                 that were built for this kernel, each after those that it needs"
            ))?,
        }
    }

    // Only SEV-SNP reports come through configfs, and they have another way.
    let _ = mount("configfs", "/sys/kernel/config", "configfs", flags, None);
    Ok(())
}

/// `nitro-cli` ends an enclave that does not say that it has booted.
pub(crate) async fn heartbeat(parent: &Address) -> Result<(), String> {
    let &Address::Vsock { cid, .. } = parent else {
        return Err(format!("{parent} is no vsock address"));
    };
    let address = Address::Vsock { cid, port: HEARTBEAT_PORT };
    let exchange = async {
        let mut parent = address.connect().await?;
        parent.write_u8(HEARTBEAT).await?;
        match parent.read_u8().await? {
            HEARTBEAT => Ok(()),
            _ => Err(io::Error::other("the answer is wrong")),
        }
    };
    let answered = tokio::time::timeout(HEARTBEAT_TIMEOUT, exchange).await;
    answered.unwrap_or_else(|late| Err(late.into())).map_err(|cause| {
        format!("no heartbeat from {address}: {cause}; the kernel needs vsock over virtio")
    })
}

/// Neither Nitro nor `qemu -no-reboot` starts the machine again. Returning would panic the kernel.
pub(crate) fn end_machine() {
    let _ = rustix::termios::tcdrain(io::stderr());
    let _ = reboot(RebootCommand::Restart);
}
