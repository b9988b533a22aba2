package compat

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"broadside/internal/test/must"
)

const (
	configFile  = "every-key.toml"
	checkedFile = "every-key.checked.toml" // the output of `config check` for configFile
)

// settings returns a TOML file's values by dotted key.
func settings(t *testing.T, text []byte) map[string]string {
	var top map[string]any
	must.NoError(t, toml.Unmarshal(text, &top))
	all := map[string]string{}
	for name, value := range top {
		section, isSection := value.(map[string]any)
		if !isSection {
			all[name] = compact(value)
		}
		for key, value := range section {
			all[name+"."+key] = compact(value)
		}
	}
	return all
}

// defaults returns every configuration key of this build with its default. A key with no
// default has the value "required".
func defaults(t *testing.T) map[string]string {
	w := newWorkspace(t)
	trust := settings(t, must.Get(os.ReadFile("testdata/"+configFile)))["trust"]
	w.write("least.toml", []byte("subscribe = []\ntrust = "+trust))
	all := settings(t, w.run("broadside config check --config least.toml"))
	all["trust"], all["subscribe"] = "required", "required"
	return all
}

func TestConfigurationMeansTheSame(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		w.write(configFile, w.frozen(configFile))
		now := settings(t, w.run("broadside config check --config "+configFile))
		for key, was := range settings(t, w.frozen(checkedFile)) {
			if now[key] != was {
				t.Errorf("%s is %s, and was %s", key, now[key], was)
			}
		}
	})
}

func TestEveryKeyIsFrozen(t *testing.T) {
	unset := defaults(t)
	for _, release := range releases(t) {
		for key, value := range settings(t, must.Get(os.ReadFile(filepath.Join(release, checkedFile)))) {
			if unset[key] != value {
				delete(unset, key)
			}
		}
	}
	if len(unset) > 0 {
		t.Errorf("no release's fixture changes %q from the default: set them in testdata/%s, and freeze", slices.Sorted(maps.Keys(unset)), configFile)
	}
}
