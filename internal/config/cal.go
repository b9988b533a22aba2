package config

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/period"
)

// The values of [CAL.Role].
const (
	RoleProducer = "producer"
	RoleConsumer = "consumer"
	RoleBoth     = "both"
)

// CAL is the [cal] section.
type CAL struct {
	Mode
	Role              string
	Dir               string // an absolute path, or empty for the default that CALDir returns
	Credential        string // an absolute path
	DeleteAfterUpload bool
	Settle            time.Duration // how long a file must be unchanged to count as finished
	Deny              []string      // the names of the credentials to refuse
}

func defaultCAL() CAL {
	return CAL{Mode: defaultMode(7253), Role: RoleProducer, Credential: "/etc/broadside/cal.key", Settle: 3 * time.Second}
}

// CALDir returns the recordings' folder.
func (c *Config) CALDir() string { return cmp.Or(c.CAL.Dir, c.inStore("cal")) }

func calSettings() []setting {
	return append(modeSettings("cal"),
		setting{key: "cal.role", apply: setRole, show: func(c *Config) any { return c.CAL.Role }},
		autoSetting("cal.dir", func(c *Config) string { return emptyIfDefault(c.CAL.Dir, c.inStore("cal")) }, func(p *parser, v value) (err error) {
			p.cfg.CAL.Dir, err = p.path(v)
			return err
		}),
		pathSetting("cal.credential", func(c *Config) *string { return &c.CAL.Credential }),
		boolSetting("cal.delete_after_upload", func(c *Config) *bool { return &c.CAL.DeleteAfterUpload }),
		durationSetting("cal.settle", period.Day, func(c *Config) *time.Duration { return &c.CAL.Settle }),
		setting{key: "cal.deny", show: func(c *Config) any { return c.CAL.Deny }, apply: func(p *parser, v value) (err error) {
			p.cfg.CAL.Deny, err = parseList(p, v, func(name string) (string, error) { return name, CheckCredentialName(name) })
			return err
		}},
	)
}

// CheckCredentialName returns an error if name is not valid in a credential. The rule is
// strict because the name is also used as a folder's name.
func CheckCredentialName(name string) error {
	if certs.CheckProviderName(name) != nil {
		return errors.New(`a credential's name follows the rule for a provider's: up to 63 lower-case letters, digits and hyphens will do, as in "van-7"`)
	}
	return nil
}

func setRole(p *parser, v value) error {
	role, _ := v.trimmedText()
	role = strings.ToLower(role)
	if role != RoleProducer && role != RoleConsumer && role != RoleBoth {
		return fmt.Errorf("must be %q (it hands over recordings), %q (it stores them) or %q", RoleProducer, RoleConsumer, RoleBoth)
	}
	p.cfg.CAL.Role = role
	return nil
}

func (p *parser) checkCAL() {
	c := p.cfg
	for _, other := range []struct{ what, path string }{
		{"store.dir", c.Store.Dir}, {"erra.inbox", c.ERRAInbox()}, {"webshare.dir", c.WebshareDir()},
		{"cal.credential", c.CAL.Credential}, {"this file", p.dir},
	} {
		if c.CAL.Enabled && c.CAL.Role != RoleConsumer && containsPath(c.CALDir(), other.path) {
			p.addKeyMistake(p.keyToBlame("cal.dir", "cal.enabled"), fmt.Errorf("%s would be uploaded, as it lies in cal.dir; give the recordings a folder of their own", other.what))
			break
		}
	}
	if cal := p.cfg.CAL; cal.DeleteAfterUpload && cal.Role == RoleConsumer {
		p.addKeyMistake("cal.delete_after_upload", fmt.Errorf("has no meaning with role = %q, which uploads nothing", RoleConsumer))
	}
}
