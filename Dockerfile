# The image holds one static binary, which is built first:
#
#   CGO_ENABLED=0 GOOS=linux go build ./cmd/regserver && docker build -t pilha-regserver .
FROM scratch
COPY regserver /regserver
# A new volume takes its owner from this directory.
COPY --chown=65532:65532 deploy/data /data
USER 65532:65532
EXPOSE 7946/tcp 7946/udp 7000 8080
ENTRYPOINT ["/regserver"]
