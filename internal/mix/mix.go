// Package mix scatters the bits of a number.
package mix

// Of is the finaliser of SplitMix64. Servers compare its results, so it must never change.
func Of(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
