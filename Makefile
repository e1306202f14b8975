# Shortcuts for contributors. docs/contributing.md says when to use each.

SHELL := bash
.SHELLFLAGS := -o pipefail -c

# The linter is the one that .ci/run installs, so that both give the same verdict.
lint_version := $(shell sed -n 's/^lint_version=//p' .ci/run)
tools := $(shell go env GOPATH)/bin/pilha-ci-$(lint_version)

.PHONY: build short test lint checksums ci

# Builds the three servers into this directory.
build:
	go build -o . ./cmd/...

# Runs the quick tests.
short:
	go test -short ./...

# Runs every test that needs only Go.
test:
	go test ./...

# Lints the main module.
lint: $(tools)/golangci-lint
	$< run ./...

# Prints checksums of every simulated run, to compare before and after a refactoring.
checksums:
	go test ./tests/simulated -run Sweep -checksums -v | grep ^checksum | sort

# Runs everything that must pass before a change lands. It needs Linux, and root or sudo.
ci:
	.ci/run

$(tools)/golangci-lint:
	GOBIN=$(tools) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(lint_version)
