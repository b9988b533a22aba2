package config

// Seeding is where a device gets files other than by radio.
type Seeding struct{}

func defaultSeeding() Seeding { return Seeding{} }

// topSourceSettings are those before the first section.
func topSourceSettings() []setting { return nil }

func sourceSettings() []setting { return nil }
