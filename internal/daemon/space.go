package daemon

import (
	"fmt"

	"broadside/filestore"
	"broadside/internal/base/osfile"
	"broadside/internal/base/text"
	"broadside/internal/node"
	"broadside/internal/status"
)

// The reserve is the disk space that must stay free. Unless it is configured, it is the size
// of the disk divided by autoReserveDivisor, but at most maxAutoReserve bytes.
const (
	autoReserveDivisor = 20
	maxAutoReserve     = 100e6
)

func reserveBytes(dir string, configured *uint64) uint64 {
	if configured != nil {
		return *configured
	}
	// If the size of the disk is unknown, it counts as 0, and there is no reserve.
	_, size, _ := osfile.DiskSpace(dir)
	return min(size/autoReserveDivisor, maxAutoReserve)
}

func (l *LocalStore) space() status.Store {
	space, limits := l.store.Space(), l.settings.Load().limits
	return status.Store{Dir: l.dir, UsedBytes: space.Used, FreeBytes: space.Free, QuotaBytes: limits.Quota, ReserveBytes: limits.Reserve}
}

func (l *LocalStore) storeHealth() []status.Warning {
	space := l.store.Space()
	return append(l.storeFullHealth(space), damageHealth(space)...)
}

func (l *LocalStore) storeFullHealth(space filestore.Space) []status.Warning {
	if len(space.Unfit) == 0 {
		return nil
	}
	// The message must not hold a number that changes by itself, such as the free space. Each
	// new message is published as a change of health.
	first := space.Unfit[0]
	what := fmt.Sprintf("%s/%s (%s)", first.Provider, first.Name, text.Bytes(first.Size))
	if more := len(space.Unfit) - 1; more > 0 {
		what += " and " + text.Count(more, "more file")
	}
	w, limits := status.Warning{Code: "store_full"}, l.settings.Load().limits
	if space.TooMany {
		w.Message, w.Hint = "no room for "+what+": the device holds as many files as it may", "Subscribe to less."
		return []status.Warning{w}
	}
	if space.OverQuota {
		w.Message = fmt.Sprintf("no room for %s within the quota of %s", what, text.Bytes(limits.Quota))
		w.Hint = "Subscribe to less, or raise `quota` under [store]."
	} else {
		w.Message = fmt.Sprintf("no room for %s on the disk, of which %s must stay free", what, text.Bytes(limits.Reserve))
		w.Hint = "Subscribe to less, free some space, or lower `reserve` under [store]."
	}
	w.Hint += " An update needs room beside the version that it replaces."
	return []status.Warning{w}
}

// listFiles returns the report's files, and marks those for which there is no room.
func (l *LocalStore) listFiles(r node.Report) status.Files {
	return status.Files{Files: markNoRoom(r.Files(), l.store.Space())}
}

func markNoRoom(files []status.File, space filestore.Space) []status.File {
	sizes := map[[2]string]uint64{}
	for _, c := range space.Unfit {
		sizes[[2]string{c.Provider, c.Name}] = c.Size
	}
	for i, f := range files {
		files[i].NoRoom = sizes[[2]string{f.Provider, f.Name}]
	}
	return files
}
