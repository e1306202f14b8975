# Three durable members that find each other by name. docs/deploying.md has the steps.
x-member: &member
  build: ..
  image: pilha
  restart: unless-stopped
  read_only: true
  stop_grace_period: 15s
  secrets: [key, password]
  environment:
    PILHA_BIND: 0.0.0.0:7946
    PILHA_JOIN: a,b,c
    PILHA_EXPECT: "3"
    PILHA_DATA: /data
    PILHA_LISTEN: 0.0.0.0:7000
    PILHA_HTTP: 0.0.0.0:8080
    PILHA_KEY_FILE: /run/secrets/key
    PILHA_PASSWORD_FILE: /run/secrets/password

services:
  a:
    <<: *member
    command: [--name, a]
    volumes: ["a:/data"]
    ports: ["127.0.0.1:7001:7000", "127.0.0.1:8081:8080"]
  b:
    <<: *member
    command: [--name, b]
    volumes: ["b:/data"]
    ports: ["127.0.0.1:7002:7000", "127.0.0.1:8082:8080"]
  c:
    <<: *member
    command: [--name, c]
    volumes: ["c:/data"]
    ports: ["127.0.0.1:7003:7000", "127.0.0.1:8083:8080"]

volumes: {a: {}, b: {}, c: {}}

secrets:
  key: {file: secrets/key}
  password: {file: secrets/password}
