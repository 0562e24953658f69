# Needs only Go. Tools are pinned here, not in go.mod, and are installed into a cache outside the checkout.
GOLANGCI_LINT := v2.15.0
NFPM_VERSION  := v2.48.0
ETCD_VERSION  := v3.7.4

VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null || echo v0.1.0)
CACHE   ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/qmesh
LDFLAGS := -s -w -X github.com/qmesh/qmesh/cmd/internal/version.stamp=$(VERSION)
BUILD   := CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '$(LDFLAGS)'
PROGRAMS := ./cmd/qmesh ./cmd/qmesh-sidecar ./cmd/qmesh-broker
LINTER  := $(CACHE)/golangci-lint-$(GOLANGCI_LINT)/golangci-lint

NFPM    := $(CACHE)/nfpm-$(NFPM_VERSION)/nfpm
ETCD    := $(CACHE)/etcd-$(ETCD_VERSION)/etcd

# For the packages. The owner has chosen no licence and named no maintainer.
LICENSE    ?= Unspecified
MAINTAINER ?= Unspecified <unspecified@example.invalid>
ARCHES     ?= amd64 arm64
DIST       ?= dist
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || echo 946684800)

.PHONY: build run packages test test-race container test-system crash soak bounds bench fuzz lint tools clean

build:
	$(BUILD) -o bin/ $(PROGRAMS)

run: build
	bin/qmesh demo

packages: $(NFPM)
	NFPM='$(NFPM)' VERSION='$(VERSION)' LDFLAGS='$(LDFLAGS)' ARCHES='$(ARCHES)' DIST='$(DIST)' LICENSE='$(LICENSE)' \
		MAINTAINER='$(MAINTAINER)' SOURCE_DATE_EPOCH='$(SOURCE_DATE_EPOCH)' packaging/build.sh

test:
	go test ./...

test-race:
	go test -race ./...

# These two need root, and the Debian packages that .ci/run installs.
container:
	packaging/testdata/make-root.sh $(CACHE)/container

# What uses etcd runs twice: on the one on PATH, which in Debian is the oldest that is supported, and on a current one.
test-system: $(NFPM) $(ETCD) container
	QMESH_CONTAINER=$(CACHE)/container go test -tags system -count=1 -p 1 -timeout 30m \
		$(addprefix ./cmd/internal/e2e/,access calls client cluster console hosts hubstore netns reach releases rollout rules) ./broker/internal/store ./packaging
	PATH="$(dir $(ETCD)):$$PATH" go test -tags system -count=1 -p 1 -timeout 30m $(addprefix ./cmd/internal/e2e/,cluster hubstore) ./broker/internal/store

# Kills each daemon 200 times, at random moments of enrolment and renewal.
crash:
	go test -count=1 -timeout 30m -run Kill ./cmd/internal/e2e/hosts -crash.rounds 200

# Ten minutes of numbered calls under loss, blocked UDP, kills and renewals.
soak:
	go test -tags long -count=1 -timeout 20m -v -run TestSoak ./cmd/internal/e2e/links

# The benchmarks that hold a bound, and fail past it. They need an idle machine, and the last line needs root for its
# network namespaces. It counts a sidecar's idle bytes for IDLE.
IDLE ?= 15m
bounds: $(ETCD)
	go test -p 1 -timeout 30m -run '^$$' -bench . -benchtime 1x ./cmd/internal/e2e/...
	go test -tags system -timeout 30m -run '^$$' -bench . -benchtime 1x ./cmd/internal/e2e/netns -idle.window $(IDLE)
	PATH="$(dir $(ETCD)):$$PATH" go test -tags system -timeout 30m -run '^$$' -bench . -benchtime 1x ./cmd/internal/e2e/hubstore

# qmesh beside NATS, and beside frp if frps and frpc are on PATH. BENCH takes flags, such as BENCH='-machines 0'.
bench: build
	cd cmd/qmesh-bench && CGO_ENABLED=0 go run . $(BENCH)

# Runs each fuzz target for FUZZTIME. Their seed inputs are part of "make test".
fuzz:
	for file in $$(git grep -l '^func Fuzz' -- '*_test.go'); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9]*\).*/\1/p' $$file); do \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(or $(FUZZTIME),30s) ./$$(dirname $$file) || exit 1; \
		done; \
	done

lint: $(LINTER)
	go vet ./...
	$(LINTER) run
	cd cmd/qmesh-bench && go vet ./... && $(LINTER) run

tools: $(LINTER) $(NFPM) $(ETCD)

$(LINTER):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT)

$(NFPM):
	GOBIN=$(@D) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

# "go install" refuses a module with replace directives, so a module of its own requires it.
$(ETCD):
	mkdir -p $(@D)
	cd $(@D) && rm -f go.mod go.sum && go mod init etcd && go get go.etcd.io/etcd/server/v3@$(ETCD_VERSION) && \
		go build -trimpath -o $(@F) go.etcd.io/etcd/server/v3

clean:
	rm -rf bin dist
