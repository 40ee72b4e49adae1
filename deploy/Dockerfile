# The default target builds from source:
#   docker build -f deploy/Dockerfile -t tidewheel .
# The target `local` packs a binary that is already built, and pulls no image:
#   deploy/pack-image target/release/tidewheel tidewheel

# This comes first because the classic builder runs every stage before the one it is asked for.
FROM scratch AS local
COPY root/ /
COPY --chown=65532:65532 writable/ /
ENV PATH=/usr/local/bin
USER 65532:65532
WORKDIR /data
EXPOSE 4040 7077 7078
ENTRYPOINT ["tidewheel"]

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p tidewheel

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /data /var/lib/tidewheel
COPY --from=build /source/target/release/tidewheel /usr/local/bin/tidewheel
COPY examples/flights /examples/flights
USER 65532:65532
WORKDIR /data
EXPOSE 4040 7077 7078
ENTRYPOINT ["tidewheel"]
