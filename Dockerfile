# The image holds the static binaries of the servers, which are built first:
#
#   CGO_ENABLED=0 GOOS=linux go build -o . ./cmd/... && docker build -t pilha .
#
# It runs regserver. For another, give docker run --entrypoint /kvserver or /graphserver.
FROM scratch
COPY *server /
# A new volume takes its owner from this directory.
COPY --chown=65532:65532 deploy/data /data
USER 65532:65532
EXPOSE 7946/tcp 7946/udp 7000 8080
# This suits any of the servers with --listen on port 7000. It takes the password and the certificate
# from PILHA_PASSWORD_FILE, PILHA_TLS_CERT and PILHA_TLS_KEY.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/regserver", "status", "127.0.0.1:7000"]
ENTRYPOINT ["/regserver"]
