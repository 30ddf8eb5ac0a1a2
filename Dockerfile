# docker build -t cbtd .
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN CARGO_PROFILE_RELEASE_STRIP=true cargo build --release --locked --bin cbtd

FROM ${BASE_IMAGE}
# The router does not need `ip`. containerlab's nodes set their addresses with it.
RUN apt-get update \
    && apt-get install -y --no-install-recommends iproute2 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/cbtd /usr/local/bin/cbtd
# Healthy while the control thread answers.
HEALTHCHECK --interval=10s --timeout=5s CMD ["cbtd", "show", "interfaces"]
# No ENTRYPOINT, so that the same image serves as a sender, a receiver or a lab's host.
CMD ["cbtd", "run", "-c", "/etc/cbtd/cbtd.yml"]
