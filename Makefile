# Where `make run` keeps its data, and where it mounts it.
DIR   ?= $(or $(XDG_DATA_HOME),$(HOME)/.local/share)/furrow
MOUNT ?= $(HOME)/furrow-mnt

TOOLS := bin/tools

.PHONY: build dist run test lint generate clean

build:
	go build -o bin/furrow ./cmd/furrow

dist:
	@scripts/packages run
	@$(MAKE) --no-print-directory build
	rm -rf bin/dist
	scripts/dist bin/furrow bin/dist

# The packages come first, because without a C compiler Go leaves RDMA out.
# With exec, no shell dies of Ctrl-C early: make waits for the unmount.
run:
	@scripts/packages run
	@$(MAKE) --no-print-directory build
	@exec bin/furrow up --dir "$(DIR)" --mount "$(MOUNT)"

# The tests under test/ drive separate processes, which the race detector would
# not see into.
test:
	@scripts/packages test
	go -C tools/s3 tool versitygw --version
	CGO_ENABLED=0 go test ./verbs
	packages=$$(go list ./...) && go test -race -vet off -p 3 $$(echo "$$packages" | grep -Ev "^$$(go list -m)/test(/|$$)")
	scripts/test-processes
	scripts/test-rdma

# Each benchmark takes options in ARGS; ARGS=--help lists them, and its method.
BENCHES := bench-peers bench-rdma bench-scale bench-names bench-files bench-replicas bench-cloud bench-prefetch bench-stores
.PHONY: $(BENCHES) figures
$(BENCHES) figures:
	@scripts/packages bench >&2
	@$(MAKE) --no-print-directory build >&2
	@exec scripts/bench/$(@:bench-%=%).py $(ARGS)

lint: $(TOOLS)/golangci-lint
	go vet -tags rdma ./...
	$(TOOLS)/golangci-lint run ./...

# From the top, because the names of .proto files must be unique in a program, and
# etcd has an rpc.proto too.
generate: $(TOOLS)/buf $(TOOLS)/protoc-gen-go
	PATH="$(CURDIR)/$(TOOLS):$$PATH" buf generate --template internal/pb/buf.gen.yaml --path internal/pb

clean:
	rm -rf bin

# go build leaves an up-to-date binary alone, so these rules touch it.
$(TOOLS)/buf: tools/go.mod tools/go.sum
	go build -C tools -o ../$@ github.com/bufbuild/buf/cmd/buf
	@touch $@

$(TOOLS)/golangci-lint: tools/go.mod tools/go.sum
	go build -C tools -o ../$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint
	@touch $@

# From the main module, so that generated code matches the runtime it links.
$(TOOLS)/protoc-gen-go: go.mod
	go build -o $@ google.golang.org/protobuf/cmd/protoc-gen-go
	@touch $@
