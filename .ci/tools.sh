# shellcheck shell=bash
# Where .ci/install puts the programs that Debian does not package. To let `cargo test` find them, source this file
# from the top of the checkout.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/wisp-test-tools
export PATH=$PATH:$tools/bin:$tools/s3/bin:$tools/deny/bin

# The oldest compiler that we support. It stays off the PATH, so that it never stands in for your own.
rust_version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
export OLDEST_RUST=$tools/rust-$rust_version
