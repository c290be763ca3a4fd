# docker build -t keysplit --build-arg VERSION="$(git describe --tags --always)" .
ARG GO_IMAGE=golang:1.26

# docker-compose.yml also runs the tests in this stage, where they find most of their packages compiled.
FROM ${GO_IMAGE} AS build
ENV CGO_ENABLED=0 GOFLAGS="-buildvcs=false -trimpath -gcflags=all=-dwarf=false"
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=dev
RUN go build -ldflags "-s -w -X main.stamp=${VERSION}" -o /keysplit ./cmd/keysplit

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/LICENSE /keysplit /
ARG VERSION=dev
LABEL org.opencontainers.image.title="keysplit" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.licenses="Apache-2.0"
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# Each service has a container to itself, so one port does for all.
ENV KEYSPLIT_HTTP_ADDR=:9740
EXPOSE 9740
HEALTHCHECK --interval=10s --timeout=5s --start-period=15s CMD ["/keysplit", "healthcheck"]
ENTRYPOINT ["/keysplit"]
