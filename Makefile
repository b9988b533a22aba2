GOLANGCI_LINT_VERSION := v2.12.2
# The Go release with which conda-forge has built that version.
GOLANGCI_LINT_GO      := go1.26
GOTESTSUM_VERSION     := v1.13.0

# The tools are built once for all checkouts, outside go.mod. The linter can
# read only the Go release that built it, so the release is part of the path.
GO_VERSION    := $(shell go env GOVERSION | cut -d' ' -f1)
TOOLS         ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/broadside/tools/$(GO_VERSION)
GOLANGCI_LINT := $(TOOLS)/$(GOLANGCI_LINT_VERSION)/bin/golangci-lint
GOTESTSUM     := $(TOOLS)/$(GOTESTSUM_VERSION)/gotestsum

# The linter checks linux/amd64 in CI, and no file is for that alone.
PLATFORMS := linux/arm linux/arm64 darwin/arm64 windows/amd64
PACKAGES  ?= ./...
# These packages take longest, so a run of all tests starts with them.
SLOWEST   := $(if $(filter ./...,$(PACKAGES)),./internal/test/e2e ./internal/test/boot ./internal/node)
DIST      ?= dist
PREFIX    ?= /usr/local
ARCH      ?= armhf
AT_ONCE   ?= $(shell echo $$(($$(getconf _NPROCESSORS_ONLN) + 1)))
TIMEOUT   ?= 20m

export CGO_ENABLED := 0
# Raspberry Pi OS's armhf means ARMv6.
export GOARM := 6
# Releases need -trimpath. With it everywhere, each package is compiled once for
# the checks, the tests and the release, in whichever folder the source is.
export GOFLAGS := $(filter-out -trimpath,$(shell go env GOFLAGS)) -trimpath

.PHONY: bench build check deb dist format fuzz install lint cross quick quick-cached quick-uncached race soak tidy test test-32 test-packages

build:
	go build -o bin/ ./cmd/...

install: build
	install -d '$(DESTDIR)$(PREFIX)/bin'
	install -m 755 bin/broadside bin/broadside-sim '$(DESTDIR)$(PREFIX)/bin'

# Every binary and package, with checksums. VERSION=1.2.3 overrides git's.
dist:
	go run ./deploy/dist -out '$(DIST)' -version '$(VERSION)'

# One package: ARCH is armhf, arm64 or amd64.
deb:
	go run ./deploy/dist -out '$(DIST)' -version '$(VERSION)' $(ARCH)

# Everything that CI runs. On a new machine, the linter works while apt downloads. The
# tests spend much of their time waiting, and the other targets are compiled meanwhile.
check:
	@$(MAKE) --no-print-directory --jobs=3 test-packages lint tidy $(GOTESTSUM)
	@$(MAKE) --no-print-directory --jobs=2 cross test

format: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) fmt $(PACKAGES)

# "fmt" also sees the files of other platforms, which "run" does not.
lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) fmt --diff $(PACKAGES)
	$(GOLANGCI_LINT) run $(PACKAGES)

# Optimizing finds no further error, so it is left out, except for 32-bit ARM: the
# tests run that build, and find its packages in Go's cache.
cross:
	@set -e; for platform in $(PLATFORMS); do \
		echo "go build for $$platform"; \
		flags='all=-N -l -dwarf=false'; [ $$platform != linux/arm ] || flags=; \
		GOOS=$${platform%/*} GOARCH=$${platform#*/} nice -n 19 go build -gcflags="$$flags" $(PACKAGES); \
	done

tidy:
	go mod tidy -diff

# Go's cache of results is off, because it does not see the binaries that tests build and
# run. Its vetting is off, because lint does the same and more.
# The longest tests mostly wait, so more packages run at once than there are cores.
test: test-packages $(GOTESTSUM)
	$(GOTESTSUM) --format-hide-empty-pkg -- -count=1 -vet=off -p=$(AT_ONCE) -timeout=$(TIMEOUT) $(TESTFLAGS) $(SLOWEST) $(PACKAGES)

# The tests that need no root or QEMU, for the edit loop. Go's cache skips a package that no
# change has affected. It cannot see the programs that tests build, so those tests always run.
QUICK        := $(GOTESTSUM) --format-hide-empty-pkg --hide-summary=skipped -- -vet=off -short $(TESTFLAGS)
RUN_PROGRAMS := broadside/deploy/dist $(addprefix broadside/internal/test/,boot compat docs e2e power)

quick: $(GOTESTSUM)
	@$(MAKE) --no-print-directory --jobs=2 quick-cached quick-uncached

quick-cached:
	@$(QUICK) $(filter-out $(RUN_PROGRAMS),$(shell go list ./internal/node ./...))

quick-uncached:
	@$(QUICK) -count=1 $(RUN_PROGRAMS)

# The rest are too long for CI. The race detector alone needs a C compiler.
race:
	@BROADSIDE_RACE=1 $(MAKE) --no-print-directory test CGO_ENABLED=1 TESTFLAGS=-race TIMEOUT=2h

test-32:
	tools/test-32 $(PACKAGES)

# Every power cut, many more fleets, 10,000 contacts, and files of over 4 GiB.
soak:
	@BROADSIDE_SOAK=1 $(MAKE) --no-print-directory test TIMEOUT=6h

# Five minutes for each target, or FUZZTIME; JOBS of them at once.
fuzz:
	tools/fuzz $(PACKAGES)

# Needs root. BENCH takes flags: try BENCH=-help.
bench: test-packages
	go run ./internal/test/rig/bench/cmd $(BENCH)

test-packages:
	@tools/install-test-packages

# Building the linter takes minutes, so conda-forge's build is taken where micromamba
# is installed and that build can read this Go release.
$(GOLANGCI_LINT):
	$(if $(and $(filter $(GOLANGCI_LINT_GO).%,$(GO_VERSION)),$(shell command -v micromamba)), \
		micromamba create --quiet --yes --prefix $(dir $(@D)) --override-channels --channel conda-forge golangci-lint=$(GOLANGCI_LINT_VERSION:v%=%) ||) \
	GOBIN=$(@D) go install -ldflags='-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(GOTESTSUM):
	GOBIN=$(@D) go install -ldflags='-s -w' gotest.tools/gotestsum@$(GOTESTSUM_VERSION)

-include deploy/image/image.mk
