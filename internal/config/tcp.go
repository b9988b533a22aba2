package config

// TCP is the [tcp] section, which configures sync over TCP (Broadside-IP).
type TCP struct {
	Mode
}

func defaultTCP() TCP { return TCP{Mode: defaultMode(7252)} }

func tcpSettings() []setting { return modeSettings("tcp") }
