# Every target installs what it needs. Node 24 comes from npm, so the machine's own may be older.
export PATH := $(CURDIR)/node_modules/.bin:$(PATH)
# Make searches its own PATH for a plain command, so recipes go through the shell.
SHELL := /usr/bin/env bash
INSTALLED := node_modules/.installed
OLDEST_KUBERNETES := 1.30.3
E2E := vitest run --config e2e/vitest.config.ts
NIGHTLY := vitest run --config e2e/nightly/vitest.config.ts

.PHONY: help install run build test lint format generate image deploy demo e2e nightly chaos soak upgrade released-stores oldest spegel interop gcs bench fuzz

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile

install: $(INSTALLED) ## Install the dependencies

$(INSTALLED): package-lock.json
	npm ci --loglevel=error
	@[[ $$(node --version) == v24.* ]] || { echo "Node 24 was not installed: npm must run the install script of the node package" >&2; exit 1; }
	@touch $@

run: build ## Start the cache on its embedded store
	bin/larder serve --store .larder $(ARGS)

build: install ## Build bin/larder and the bundles in dist/
	node scripts/build.ts

test: install ## Run the tests that need Node alone
	vitest run

lint: install ## Check format, lint rules, types, imports and generated files
	biome ci .
	oxlint --type-aware --deny-warnings
	tsc
	node scripts/check-directories.ts
	node scripts/generate.ts --check

format: install ## Format the code
	biome check --write .

generate: install ## Write the CRDs and the configuration reference
	node scripts/generate.ts

image: build ## Build the container image, without Docker
	node scripts/image.ts

deploy: build ## Build the image and install the chart on the current cluster
	node scripts/deploy.ts

demo: build ## Start a cluster, start a pod whose image was deleted, and roll out with no wait
	node e2e/demo.ts

e2e: build ## Run the tests against real programs and a real cluster
	e2e/support/tools
	$(E2E)

nightly: build ## Run the slow suites, most of them on a real cluster
	e2e/support/tools cluster skopeo helm3 versitygw azurite docker-registry conformance
	$(NIGHTLY)

chaos: build ## Run the full chaos test on a real cluster
	e2e/support/tools
	FULL=1 $(NIGHTLY) chaos

upgrade: build ## Upgrade from the last release, and run the recovery page's commands
	e2e/support/tools cluster versitygw
	vitest run --config e2e/upgrade/vitest.config.ts --project upgrade

released-stores: install ## Record the stores that a new release writes, for the tests to open
	e2e/support/tools registry
	vitest run --config e2e/upgrade/vitest.config.ts --project released-stores

oldest: build ## Run the API server's tests on the oldest supported Kubernetes
	KUBERNETES=$(OLDEST_KUBERNETES) e2e/support/tools apiserver helm registry prometheus
	KUBERNETES=$(OLDEST_KUBERNETES) $(E2E) --project apiserver

spegel: build ## Run Larder beside the real Spegel on a real cluster
	e2e/support/tools cluster spegel
	vitest run --config e2e/spegel/vitest.config.ts

interop: build ## Run Docker, podman, containerd 1.6, crane, oras, cosign and squid against Larder
	e2e/support/tools interop
	e2e/interop/run $(ARGS)

gcs: install ## Run the store's tests on an emulator of GCS, with no route out
	e2e/support/tools registry fake-gcs-server
	unshare --net --map-root-user sh -c 'ip link set lo up && vitest run --config e2e/gcs/vitest.config.ts $(ARGS)'

soak: build ## Run the full soak test
	FULL=1 $(NIGHTLY) --project slow soak

bench: build ## Measure speed and memory against their targets
	e2e/support/tools skopeo apiserver cluster docker-registry versitygw curl wrk time interop spegel
	node bench/main.ts $(ARGS)

fuzz: install ## Fuzz each parser for 10 seconds
	node fuzz/main.ts $(ARGS)
