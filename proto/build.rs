//! Compiles every `.proto` file, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=tidewheel");
    let mut files =
        std::fs::read_dir("tidewheel")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    tonic_prost_build::configure()
        .bytes(".")
        .type_attribute("tidewheel.Attempt", "#[derive(PartialOrd, Ord)]")
        .compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
