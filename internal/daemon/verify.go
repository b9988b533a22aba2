package daemon

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/status"
)

// Verify hashes every installed file again. A damaged file is removed from the files folder,
// and will be fetched again. Verify returns an error only if ctx ends.
func (l *LocalStore) Verify(ctx context.Context, progress func(status.Verification)) (v status.Verification, _ error) {
	v.Faults = []status.Fault{}
	addFault := func(c *certs.Certificate, cause string) {
		v.Faulty++
		if len(v.Faults) < status.MaxFaults {
			v.Faults = append(v.Faults, status.Fault{Provider: c.Provider, Name: c.Name, Cause: cause})
		}
	}
	files := l.filesToVerify()
	for _, f := range files {
		if f.Whole {
			v.TotalBytes += f.Held.Size
		}
	}
	for _, f := range files {
		end := v.Bytes
		if f.Whole {
			end += f.Held.Size
		}
		err := l.store.Mend(ctx, f.Held, func(bytes uint64) {
			v.Bytes += bytes
			progress(v)
		})
		v.Bytes = end
		switch {
		case ctx.Err() != nil:
			return v, ctx.Err()
		case errors.Is(err, filestore.ErrNotHeld):
			// The file has been replaced since the list was made, and the new version's blocks
			// were verified when they arrived.
		case errors.Is(err, certs.ErrAltered) && !f.Whole:
			addFault(f.Held, "missing or damaged, and not fetched again yet")
		case errors.Is(err, certs.ErrAltered):
			addFault(f.Held, "missing, or not what its provider signed")
		case err != nil:
			addFault(f.Held, err.Error())
		case !f.Held.IsCatalogue():
			v.Files++
		}
	}
	v.Done = true
	return v, nil
}

func (l *LocalStore) scrub(ctx context.Context) {
	l.store.Scrub(ctx, func(err error) { l.log.Warn("the scrub has found damage", "error", err) })
}

func damageHealth(space filestore.Space) []status.Warning {
	if space.Damaged == 0 {
		return nil
	}
	return []status.Warning{{
		Code: "files_damaged", Message: "waiting for an intact copy of " + text.Count(space.Damaged, "file") + " found altered or missing in the store",
		Hint: "`broadside verify` names them. They come again from a peer or an import. If no program changed them, replace the SD card.",
	}}
}

// filesToVerify returns the files that should be in the files folder, sorted by provider and
// name.
func (l *LocalStore) filesToVerify() (files []filestore.File) {
	subscribed := l.subscribed()
	for _, id := range l.store.IDs() {
		f := l.store.File(id)
		if c := f.Held; c != nil && !c.Withdrawn && (f.Whole || f.Damaged && subscribed.Match(c.Provider, c.Name)) {
			files = append(files, f)
		}
	}
	slices.SortFunc(files, func(a, b filestore.File) int {
		return cmp.Or(cmp.Compare(a.Held.Provider, b.Held.Provider), cmp.Compare(a.Held.Name, b.Held.Name))
	})
	return files
}
