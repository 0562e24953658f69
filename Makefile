# Needs only Go. Tools are pinned here, not in go.mod, and are installed into a cache outside the checkout.
GOLANGCI_LINT := v2.15.0

VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null || echo v0.1.0)
CACHE   ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/qmesh
LDFLAGS := -s -w -X github.com/qmesh/qmesh/cmd/internal/version.stamp=$(VERSION)
BUILD   := CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '$(LDFLAGS)'
PROGRAMS := ./cmd/qmesh ./cmd/qmesh-sidecar ./cmd/qmesh-broker
LINTER  := $(CACHE)/golangci-lint-$(GOLANGCI_LINT)/golangci-lint

.PHONY: build run test test-race lint clean

build:
	$(BUILD) -o bin/ $(PROGRAMS)

run: build
	bin/qmesh demo

test:
	go test ./...

test-race:
	go test -race ./...

lint: $(LINTER)
	go vet ./...
	$(LINTER) run

$(LINTER):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT)

clean:
	rm -rf bin dist
