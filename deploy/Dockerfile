# docker build -f deploy/Dockerfile -t allot .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package allot && deploy/stage.sh target/release/allot /image

# The same as Dockerfile.local.
FROM scratch
COPY --from=build /image/system /
COPY --from=build --chown=65532:65532 /image/owned /
USER 65532:65532
ENTRYPOINT ["/bin/allot"]
