package driver

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const rfkillDevice = "/dev/rfkill"

// rfkillEvent is the kernel's struct rfkill_event.
type rfkillEvent struct {
	Index      uint32
	Type, Op   uint8
	Soft, Hard bool
}

const (
	rfkillWLAN   = 1
	rfkillChange = 2 // RFKILL_OP_CHANGE, which changes one switch
)

// rfkill reads a property of the card's own switch, or returns "".
func (k *linux) rfkill(property string) string {
	phy := sysfs(k.name, "phy80211")
	entries, _ := os.ReadDir(phy)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), "rfkill") {
			return readTrimmed(filepath.Join(phy, e.Name(), property))
		}
	}
	return ""
}

func (k *linux) setBlocked(soft bool) error {
	index, err := strconv.ParseUint(k.rfkill("index"), 10, 32)
	if err != nil {
		return err
	}
	event, err := binary.Append(nil, binary.NativeEndian, rfkillEvent{Index: uint32(index), Type: rfkillWLAN, Op: rfkillChange, Soft: soft})
	if err != nil {
		return err
	}
	return writeExisting(rfkillDevice, event)
}
