//! Sets the linker's flags for a Node-API module.

fn main() {
    napi_build::setup();
}
