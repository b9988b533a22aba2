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
	checkedFile = "every-key.checked.toml" // what `config check` made of it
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

// defaults returns every key of this build. One with no default has the value "required".
func defaults(t *testing.T) map[string]string {
	s := newSite(t)
	trust := settings(t, must.Get(os.ReadFile("testdata/"+configFile)))["trust"]
	s.write("least.toml", []byte("subscribe = []\ntrust = "+trust))
	all := settings(t, s.run("broadside config check --config least.toml"))
	all["trust"], all["subscribe"] = "required", "required"
	return all
}

func TestConfigurationMeansTheSame(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		s.write(configFile, s.frozen(configFile))
		now := settings(t, s.run("broadside config check --config "+configFile))
		for key, was := range settings(t, s.frozen(checkedFile)) {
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
