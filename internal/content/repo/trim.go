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
	// Grace is how long a blob is kept after it has stopped being current.
	Grace time.Duration
	// Keep is how many earlier versions of each file are kept, however old they are.
	Keep    int
	DryRun  bool
	Now     time.Time // zero means the current time
	Waiting func()    // called if a publisher has locked the repository
}

// Trim removes the blobs that no current version needs from the repository in dir. It trims the
// given providers, or all providers if none are given. It needs no key. A failure for one provider
// does not stop the others, so Trim may return both reports and an error.
func Trim(ctx context.Context, dir string, providers []string, opts TrimOptions) (reports []TrimReport, err error) {
	if opts.Waiting == nil {
		opts.Waiting = func() {}
	}
	if providers, err = chooseProviders(dir, providers); err != nil {
		return nil, err
	}
	if !opts.DryRun { // a dry run writes nothing, not even the lock file
		lock, err := durable.Lock(ctx, filepath.Join(dir, lockName), durable.Public, opts.Waiting)
		if err != nil {
			return nil, err
		}
		defer lock.Close()
	}
	root, err := os.OpenRoot(dir) // so that a symbolic link cannot make Trim remove files elsewhere
	if err != nil {
		return nil, err
	}
	defer root.Close()
	opts.Now = orNow(opts.Now)
	var failures []error
	for _, provider := range providers {
		r := &repository{dir: dir, record: certs.Provider{Name: provider}, files: map[string]*certs.Signed{}}
		report, err := r.trim(ctx, root, opts)
		switch {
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
	providerList, err := loadSerials(filepath.Join(dir, ProviderListName), kindProviderList)
	if err != nil {
		return nil, withAdvice(err, "Give --repo the folder that 'broadside publish --repo' wrote to")
	}
	all := slices.Sorted(maps.Keys(providerList))
	for _, provider := range named {
		if providerList[provider] == 0 {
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
		return TrimReport{}, withAdvice(err, "Nothing of this provider was dropped. Restore its manifest, or publish again")
	}
	before, err := r.loadHistory()
	if err != nil {
		return TrimReport{}, err
	}
	sizes, err := listBlobs(root, provider)
	if err != nil {
		return TrimReport{}, err
	}
	after, report, err := r.planTrim(before, sizes, opts)
	if err != nil || opts.DryRun {
		return report, err
	}
	// The blobs are removed before the history is written, so that Trim works on a full disk.
	for _, d := range report.Dropped {
		if err := cmp.Or(root.Remove(d.Blob), ctx.Err()); err != nil {
			return report, err
		}
		_ = root.Remove(path.Dir(d.Blob)) // this succeeds only if the folder is empty
	}
	if slices.Equal(before, after) {
		return report, nil
	}
	return report, r.saveHistory(after)
}

// listBlobs returns the size of each file that has a valid blob name. Other files do not belong to
// Broadside, and Trim must not remove them.
func listBlobs(root *os.Root, provider string) (map[certs.BlobID]uint64, error) {
	sizes := map[certs.BlobID]uint64{}
	return sizes, fs.WalkDir(root.FS(), providerPrefix+provider, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || !IsBlobName(name) {
			return err
		}
		id, _ := hex.DecodeString(strings.TrimSuffix(entry.Name(), ".bin")) // IsBlobName has checked that it is hex
		info, err := entry.Info()
		if err == nil && BlobName(provider, certs.BlobID(id)) == name {
			sizes[certs.BlobID(id)] = uint64(info.Size())
		}
		return err
	})
}
