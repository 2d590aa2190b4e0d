FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin skerry \
    && install -s target/release/skerry /usr/local/bin/skerry

FROM debian:bookworm-slim
# redis-cli is for `kubectl exec`, and for asking Sentinel which role to start in. Charts and
# compose files start the server, and check its health, under the other names.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends "redis-tools=5:7.0.*" \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner 10001 --group 10001 /data \
    && ln -s skerry /usr/local/bin/redis-server \
    && ln -s skerry /usr/local/bin/valkey-server \
    && ln -s /usr/bin/redis-cli /usr/local/bin/valkey-cli
COPY --from=build /usr/local/bin/skerry /usr/local/bin/skerry
COPY --chmod=755 config/docker-entrypoint.sh /usr/local/bin/docker-entrypoint.sh

USER 10001:10001
WORKDIR /data
VOLUME /data
# Protected mode stays on: other machines are let in once there is a password.
ENV SKERRY_BIND="* -::*"
EXPOSE 6379

ENTRYPOINT ["docker-entrypoint.sh"]
