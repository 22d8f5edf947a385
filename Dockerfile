# BASE may be any Debian or Ubuntu image.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
WORKDIR /larder
COPY scripts/install-packages scripts/packages scripts/
RUN scripts/install-packages build deb
COPY . .
RUN make -j"$(nproc)" deb && mv build/larder_*.deb /larder.deb

FROM ${BASE}
COPY --from=build /larder.deb /tmp/
# The user's number, the name memcached and pgrep are what charts made for memcached expect.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /tmp/larder.deb procps \
 && apt-get clean && rm -rf /tmp/larder.deb /var/lib/apt/lists/* \
 && groupadd --gid 11211 larder \
 && useradd --uid 11211 --gid larder --no-create-home --shell /usr/sbin/nologin larder \
 && install -d -o larder -g larder -m 700 /var/lib/larder \
 && ln -s larder /usr/bin/memcached
COPY conf/docker/ /usr/local/bin/
USER 11211:11211
ENV LARDER_LISTEN="*"
EXPOSE 11211
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s CMD ["larder-healthcheck"]
ENTRYPOINT ["larder-entrypoint"]
CMD ["memcached"]
