package config

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var storeMistakes = []mistakeCase{
	{required + "store.quota = 20", ":3: store.quota = 20:", `"20 GB"`},
	{required + "store.quota = '20'", ":3: store.quota = '20':", "needs a unit"},
	{required + "store.quota = 20GB", ":3: store.quota = 20GB:", "not valid TOML"},
	{required + "store.quota = '1,5 GB'", ":3: store.quota = '1,5 GB':", "thousands or a fraction"},
	{required + "store.quota = '1.500 MB'", ":3: store.quota = '1.500 MB':", "thousands or a fraction"},
	{required + "store.quota = '0 MB'", ":3: store.quota = '0 MB':", "every file out"},
	{required + "store.quota = -1", ":3: store.quota = -1:", `"none"`},
	{required + "store.quota = '9999999 TB'", ":3: store.quota", "1000 TB"},
	{required + "store.reserve = '5%'", ":3: store.reserve = '5%':", `"auto"`},
	{required + "on_update = 'reload -q'", ":3: on_update = 'reload -q':", "no shell"},
	{required + "on_update = ['pkill nav']", ":3: on_update:", "the program alone"},
	{required + "on_update = ['/bin/reload -q']", ":3: on_update:", "the program alone"},
	{required + "on_update = ['reload', 5]", ":3: on_update:", "item 2 must be text"},
	{required + "on_update = ['~/reload']", ":3: on_update:", "not expanded"},
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]uint64{
		"'20 GB'": 20e9, "' 20gb '": 20e9, "'1.5 GiB'": 3 << 29, "'500M'": 500e6, "'0.001 kB'": 1, "'12\u00a0MB'": 12e6,
		"'7 B'": 7, "1_000_000": 1e6,
	} {
		cfg := mustLoad(t, save(t, withCA(t, required)+"store = {quota = "+text+", reserve = "+text+"}"))
		if cfg.Store.Quota != want || *cfg.Store.Reserve != want {
			t.Errorf("%s gave %d and %d, want %d", text, cfg.Store.Quota, *cfg.Store.Reserve, want)
		}
	}
	if got := mustLoad(t, save(t, withCA(t, required)+"store = {quota = 'None', reserve = 'AUTO'}")).Store; got.Quota != 0 || got.Reserve != nil {
		t.Errorf("got %+v", got)
	}
}

func TestOnUpdateKeepsItsArguments(t *testing.T) {
	path := save(t, withCA(t, required)+"on_update = ['my tools/reload', ' a b ', '']")
	if got, want := mustLoad(t, path).OnUpdate, []string{filepath.Join(filepath.Dir(path), "my tools/reload"), " a b ", ""}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestShownConfigurationMeansTheSame(t *testing.T) {
	awkward := required + `on_update = ["x", "\"\\\u007f\n\u202e é"]` + "\nstore = {quota = '1 GiB', reserve = 0}"
	for _, text := range []string{required, everyKey, awkward} {
		cfg := mustLoad(t, save(t, withCA(t, text)))
		if diff := cmp.Diff(cfg, mustLoad(t, save(t, cfg.String())), samePatterns); diff != "" {
			t.Errorf("%s\n%s", cfg, diff)
		}
	}
}

func TestInvalidFileStillNamesItsSocket(t *testing.T) {
	for text, want := range map[string]string{
		"oops\n[status]\n# socket = '/old'\nsocket = \"/run/b.sock\"": "/run/b.sock",
		"oops": "/run/broadside/status.sock",
	} {
		_, err := Load(save(t, text))
		if invalid, ok := errors.AsType[*Invalid](err); !ok || invalid.Socket != want {
			t.Errorf("%q gave %#v", text, err)
		}
	}
}
