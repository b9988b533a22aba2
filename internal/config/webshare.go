package config

// Webshare is the [webshare] section.
type Webshare struct {
	Mode
}

func defaultWebshare() Webshare { return Webshare{Mode: defaultMode(7250)} }

func webshareSettings() []setting { return modeSettings("webshare") }
