fn main() {
    // `sqlx::migrate!` embeds this directory, and cargo cannot see that a file was added to it.
    println!("cargo:rerun-if-changed=migrations");
}
