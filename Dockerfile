FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION=dev
RUN --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/rejoin ./cmd/rejoin \
    && mkdir /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/rejoin /rejoin
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
# `serve` keeps its store in .rejoin under the working directory.
WORKDIR /data
# No port here, so that PORT can choose it.
ENV REJOIN_LISTEN=0.0.0.0
EXPOSE 8788
ENTRYPOINT ["/rejoin"]
CMD ["serve"]
