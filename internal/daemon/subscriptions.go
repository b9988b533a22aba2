package daemon

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"broadside/internal/content/pattern"
	"broadside/internal/status"
)

// maxAddedSubscriptions limits the subscriptions that Subscribe saves in the store.
const maxAddedSubscriptions = 1024

// Subscriptions returns the current subscriptions.
func (l *LocalStore) Subscriptions() status.Subscriptions {
	s := l.settings.Load()
	return status.Subscriptions{Subscriptions: s.subscribed.Strings(), Configured: pattern.List(s.cfg.Subscribe).Strings()}
}

// Subscribe adds a subscription and saves it in the store, so that it survives a restart. If
// it cannot be saved, nothing changes.
func (l *LocalStore) Subscribe(p pattern.Pattern) (c status.Change, _ error) {
	l.settingsMu.Lock()
	defer l.settingsMu.Unlock()
	s := l.settings.Load()
	if s.subscribed.Has(p) {
		return status.Change{Subscriptions: l.Subscriptions()}, nil
	}
	if len(s.added) >= maxAddedSubscriptions {
		return c, requestError(http.StatusConflict, "the limit of %d added subscriptions is reached\nUse a folder or a glob in place of many names", maxAddedSubscriptions)
	}
	added := append(slices.Clone(s.added), p)
	l.store.SetSubscriptions(added.Strings())
	if _, err := l.store.Commit(); err != nil {
		l.store.SetSubscriptions(s.added.Strings())
		return c, fmt.Errorf("%w\nCheck that the store's disk has free space and is writable", err)
	}
	l.apply(s.cfg, added)
	return status.Change{Subscriptions: l.Subscriptions(), Changed: true}, nil
}

// Unsubscribe removes a subscription that Subscribe added. It also deletes the files that
// match the pattern and no remaining subscription.
func (l *LocalStore) Unsubscribe(p pattern.Pattern) (c status.Change, err error) {
	l.settingsMu.Lock()
	defer l.settingsMu.Unlock()
	s := l.settings.Load()
	// Delete the files before the list is committed, because a full disk has no room to save
	// the list.
	c.Changed = s.added.Has(p)
	if c.Changed {
		l.store.SetSubscriptions(s.added.Without(p).Strings())
		l.apply(s.cfg, s.added.Without(p))
	}
	subscribed := l.subscribed()
	freed, err := l.store.Remove(func(provider, name string) bool { return p.Match(provider, name) && !subscribed.Match(provider, name) })
	if err == nil && subscribed.Has(p) {
		return c, requestError(http.StatusConflict, "%q comes from `subscribe` in the configuration file, which this command does not edit\n"+
			"Take it out there and run `systemctl reload broadside`. Its files then stay until their space is\n"+
			"needed, or until you run this command again", p.String())
	}
	if err == nil && !c.Changed && freed.Files == 0 && freed.Bytes == 0 {
		return c, notSubscribed(p, subscribed)
	}
	c.Subscriptions, c.FilesRemoved, c.BytesFreed = l.Subscriptions(), freed.Files, freed.Bytes
	return c, err
}

func notSubscribed(p pattern.Pattern, subscribed pattern.List) error {
	const shown = 20
	if len(subscribed) == 0 {
		return requestError(http.StatusNotFound, "%q is not a subscription: this device has none", p.String())
	}
	list := fmt.Sprintf("%q", subscribed[:min(len(subscribed), shown)].Strings())
	return requestError(http.StatusNotFound, "%q is not a subscription, and a part of one cannot be taken out\nGive one as it was written: %s",
		p.String(), strings.ReplaceAll(list[1:len(list)-1], `" "`, `", "`))
}

func requestError(code int, format string, args ...any) error {
	return &status.RequestError{Code: code, Reason: fmt.Sprintf(format, args...)}
}
