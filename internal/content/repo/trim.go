package repo

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// TrimOptions adjust Trim. The zero value drops every old version at once.
type TrimOptions struct {
	// Grace is how long a blob stays after it has stopped being current.
	Grace time.Duration
	// Keep is how many earlier versions of each file stay, however old.
	Keep    int
	DryRun  bool
	Now     time.Time // the clock's if zero
	Waiting func()    // is called if a publisher has the repository
}

// Trim drops the blobs that no current version needs from the repository in dir,
// for the given providers or else for all. It needs no key. A provider that fails
// does not stop the others, so there may be reports beside an error.
func Trim(ctx context.Context, dir string, providers []string, opts TrimOptions) (reports []TrimReport, err error) {
	if opts.Waiting == nil {
		opts.Waiting = func() {}
	}
	if providers, err = chooseProviders(dir, providers); err != nil {
		return nil, err
	}
	if !opts.DryRun { // which writes nothing, not even the lock's file
		lock, err := durable.Lock(ctx, filepath.Join(dir, lockName), durable.Public, opts.Waiting)
		if err != nil {
			return nil, err
		}
		defer lock.Close()
	}
	root, err := os.OpenRoot(dir) // so that no link leads a removal elsewhere
	if err != nil {
		return nil, err
	}
	defer root.Close()
	opts.Now = orClock(opts.Now)
	var failures []error
	for _, provider := range providers {
		r := &repository{dir: dir, record: certs.Provider{Name: provider}, files: map[string]*certs.Signed{}}
		switch report, err := r.trim(ctx, root, opts); {
		case ctx.Err() != nil:
			return reports, ctx.Err()
		case errors.Is(err, fs.ErrPermission):
			failures = append(failures, fmt.Errorf("%s: %w\nRun it as a user who may write there, or name only your own providers", provider, err))
		case err != nil:
			failures = append(failures, fmt.Errorf("%s: %w", provider, err))
		default:
			reports = append(reports, report)
		}
	}
	return reports, errors.Join(failures...)
}

func chooseProviders(dir string, named []string) ([]string, error) {
	index, err := loadSerials(filepath.Join(dir, IndexName), kindIndex)
	if err != nil {
		return nil, advise(err, "Give --repo the folder that 'broadside publish --repo' wrote to")
	}
	all := slices.Sorted(maps.Keys(index))
	for _, provider := range named {
		if index[provider] == 0 {
			return nil, fmt.Errorf("the repository has no provider %q: it has %s", provider, strings.Join(all, ", "))
		}
	}
	if len(named) == 0 {
		return all, nil
	}
	return slices.Compact(slices.Sorted(slices.Values(named))), nil
}

func (r *repository) trim(ctx context.Context, root *os.Root, opts TrimOptions) (TrimReport, error) {
	provider := r.record.Name
	if err := r.withManifest(provider, r.readFiles); err != nil {
		return TrimReport{}, advise(err, "Nothing of this provider was dropped. Restore its manifest, or publish again")
	}
	before, err := r.loadHistory()
	if err != nil {
		return TrimReport{}, err
	}
	sizes, err := listBlobs(root, provider)
	if err != nil {
		return TrimReport{}, err
	}
	after, report, err := r.sortOut(before, sizes, opts)
	if err != nil || opts.DryRun {
		return report, err
	}
	// The blobs go first, so that it works on a full disk.
	for _, d := range report.Dropped {
		if err := cmp.Or(root.Remove(d.Blob), ctx.Err()); err != nil {
			return report, err
		}
		_ = root.Remove(path.Dir(d.Blob)) // if it is empty now
	}
	if slices.Equal(before, after) {
		return report, nil
	}
	return report, r.saveHistory(after)
}

// listBlobs returns the size of each file that is named as a blob is. Any other is
// not Broadside's to remove.
func listBlobs(root *os.Root, provider string) (map[certs.BlobID]uint64, error) {
	sizes := map[certs.BlobID]uint64{}
	return sizes, fs.WalkDir(root.FS(), providerPrefix+provider, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || !IsBlobName(name) {
			return err
		}
		id, _ := hex.DecodeString(strings.TrimSuffix(entry.Name(), ".bin")) // the name has been checked
		info, err := entry.Info()
		if err == nil && BlobName(provider, certs.BlobID(id)) == name {
			sizes[certs.BlobID(id)] = uint64(info.Size())
		}
		return err
	})
}
