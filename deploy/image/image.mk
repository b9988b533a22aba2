# The appliance, and Raspberry Pi OS with Broadside added: see docs/guide/image.md.

.PHONY: image pi-image test-image test-image-arm

IMAGE_ARCH := $(if $(filter command line,$(origin ARCH)),$(ARCH),arm64)

# ADD names more Debian packages to install.
image:
	$(MAKE) deb ARCH=$(IMAGE_ARCH)
	deploy/image/build $(DIST)/broadside_*_$(IMAGE_ARCH).deb $(DIST)/broadside-$(IMAGE_ARCH).img $(ADD)

# The paths are read from the environment, so that spaces and quotes stay text.
pi-image: build
	@[ "$$CONFIG" ] && [ "$$TARGET" ] || { echo 'usage: make pi-image CONFIG=broadside.toml TARGET=raspios.img.xz' >&2; exit 2; }
	$(MAKE) deb ARCH=armhf
	$(MAKE) deb ARCH=arm64
	BROADSIDE=bin/broadside deploy/pi/add-broadside "$$CONFIG" "$$TARGET" $(DIST)/broadside_*_armhf.deb $(DIST)/broadside_*_arm64.deb

# The boot tests of "make check", with the slow ones that it leaves out. Need root.
test-image: test-packages
	go test -count=1 -timeout=1h -v ./internal/test/boot -thorough

test-image-arm: test-packages
	go test -count=1 -timeout=1h -v -run=TestImage ./internal/test/boot -thorough -arch=$(IMAGE_ARCH)
