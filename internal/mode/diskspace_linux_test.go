package mode

import (
	"testing"

	"broadside/internal/config"
)

func TestConfiguredReserveAppliesOnlyToTheStoresDisk(t *testing.T) {
	dir := t.TempDir()
	if usable, err := (Disks{}).UsableSpace(dir); err != nil || usable == 0 {
		t.Skipf("not run: %s has no room to begin with (%v)", dir, err)
	}
	for store, sameDisk := range map[string]bool{t.TempDir(): true, "/dev": false} {
		disks := Disks{func() config.Store { return config.Store{Dir: store, Reserve: new(uint64(1 << 60))} }}
		if usable, err := disks.UsableSpace(dir); err != nil || (usable == 0) != sameDisk {
			t.Errorf("with the store in %s: %d, %v", store, usable, err)
		}
	}
}
