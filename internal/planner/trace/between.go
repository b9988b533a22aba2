package trace

// Towards returns the position at a time between two fixes, on a straight line.
func (f Fix) Towards(next Fix, time float64) Fix {
	part := float32((time - f.Time) / (next.Time - f.Time))
	return Fix{time, f.X + part*(next.X-f.X), f.Y + part*(next.Y-f.Y)}
}
