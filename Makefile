# `make run`, `make build` and `make test` need only Go.

VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS   := -X main.version=$(VERSION)
FUZZTIME  ?= 20s
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64

# The race detector needs cgo, and so a C compiler.
RACE = $(shell [ "$$(go env CGO_ENABLED)" = 1 ] && command -v $$(go env CC) >/dev/null && echo -race)

# Every module that holds our code. The others under tools/ only pin versions.
MODULES := . e2e/chart tools/apidiff

# The last release, whose stored runs and exported names every later one must keep.
RELEASED := 86009f8

.PHONY: run build test test-sharing test-chart test-released tools lint vet fuzz chaos bench bench-reload dist

run: ## Serve with the demo backend on 127.0.0.1:8788
	go run -ldflags '$(LDFLAGS)' ./cmd/rejoin serve --demo $(ARGS)

build: ## bin/rejoin, and the bin/nats-server that go.mod pins
	go build -ldflags '$(LDFLAGS)' -o bin/rejoin ./cmd/rejoin
	go build -o bin/nats-server github.com/nats-io/nats-server/v2

bin/rejoin-released: Makefile ## The last release, from git's history
	rm -rf bin/released && mkdir -p bin/released
	git archive $(RELEASED) | tar -x -C bin/released
	go -C bin/released build -buildvcs=false -ldflags '-X main.version=$(RELEASED)' -o ../rejoin-released ./cmd/rejoin
	rm -rf bin/released

# -count=1: the test cache cannot see the source of a binary that a test builds,
# or the files that helm reads. The process tests mostly wait, so more than one a core can run.
TESTFLAGS = $(RACE) -count=1 -parallel=4 $(ARGS)

test: ## All Go tests of the main module
	go test $(TESTFLAGS) ./...

test-sharing: ## A greedy user against real processes under a memory limit, which the race detector would swell
	go test -count=1 -v -tags sharing -run Greedy $(ARGS) ./e2e

test-chart: build bin/helm bin/nats ## The chart and the compose file; needs nginx, Prometheus and BusyBox
	go -C e2e/chart test $(TESTFLAGS) ./...

test-released: bin/rejoin-released ## The last release's exported names, store and backup; needs git's history
	go -C tools/apidiff test ./...
	old=$$(mktemp -d) && trap 'rm -rf "$$old"' EXIT && git archive $(RELEASED) | tar -x -C "$$old" && \
		go -C tools/apidiff run . "$$old" "$(CURDIR)"
	go test $(TESTFLAGS) -tags released -run Released ./e2e

tools: bin/golangci-lint bin/helm bin/nats ## The pinned tools, into bin/

# No flag here may depend on the checkout, or a fresh clone would miss Go's build cache.
bin/%: tools/%/go.mod tools/%/go.sum
	go -C tools/$* build -buildvcs=false -o ../../$@ tool
	@touch $@

lint: bin/golangci-lint ## golangci-lint on every module, tests included
	for m in $(MODULES); do (cd $$m && "$(CURDIR)/bin/golangci-lint" run $(ARGS) ./...) || exit; done

vet: ## go vet on every module
	for m in $(MODULES); do go -C $$m vet -tags released ./... || exit; done

fuzz: ## Each fuzz target in turn, for FUZZTIME
	@grep -r --include='*_test.go' --exclude-dir=node_modules -o '^func Fuzz[A-Za-z0-9_]*' . | \
	while IFS=': ' read -r file _ name; do \
		echo "$$name in $${file%/*}"; \
		go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) "$${file%/*}" || exit; \
	done

chaos: bin/rejoin-released ## The fault harness; ARGS=-h lists its flags
	go run ./e2e/chaos $(ARGS)

bench: ## The benchmarks; ARGS=-h lists their flags
	go run ./bench $(ARGS)

bench-reload: build ## The reload of a long answer in Chromium, plain and compact; needs npm ci
	npm run --silent build --workspace client && npx node e2e/browser/reload.mjs

dist: ## Release archives and their checksums, into dist/
	tools/dist.sh '$(VERSION)' $(PLATFORMS)
