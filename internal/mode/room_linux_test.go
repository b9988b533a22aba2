package mode

import (
	"testing"

	"broadside/internal/config"
)

func TestConfiguredReserveCountsOnTheStoresDiskAlone(t *testing.T) {
	dir := t.TempDir()
	if room, err := (Disks{}).Room(dir); err != nil || room == 0 {
		t.Skipf("not run: %s has no room to begin with (%v)", dir, err)
	}
	for store, shared := range map[string]bool{t.TempDir(): true, "/dev": false} {
		disks := Disks{func() config.Store { return config.Store{Dir: store, Reserve: new(uint64(1 << 60))} }}
		if room, err := disks.Room(dir); err != nil || (room == 0) != shared {
			t.Errorf("with the store in %s: %d, %v", store, room, err)
		}
	}
}
