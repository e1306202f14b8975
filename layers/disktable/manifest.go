package disktable

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Pebble's manifest is blocks of chunks. A chunk is a checksum (4 bytes), a length (2), a
// type (1) and the data; the checksum covers the last two.
const (
	manifestBlock = 32 << 10
	chunkHeader   = 7
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checkManifest comes before Pebble, which takes a damaged record for the manifest's end and
// a missing marker for a new store, and then deletes the tables that it does not know.
func checkManifest(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var name string
	var tables bool
	for _, e := range entries { // in order, so the latest marker comes last
		if strings.HasPrefix(e.Name(), "marker.manifest.") {
			name = filepath.Ext(e.Name())[1:]
		}
		tables = tables || filepath.Ext(e.Name()) == ".sst"
	}
	if name == "" {
		if tables {
			return damage("it has tables but no marker.manifest")
		}
		return nil
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !soundManifest(data) {
		return damage(name + " is missing, or does not match its checksums")
	}
	return err
}

// soundManifest allows for a last chunk that is cut short, or for zeros in its place.
func soundManifest(data []byte) bool {
	for at := 0; len(data)-at >= chunkHeader; {
		if room := manifestBlock - at%manifestBlock; room < chunkHeader {
			at += room
			continue
		}
		rest := data[at:]
		matches := func(sum uint32) bool { return (sum>>15|sum<<17)+0xa282ead8 == binary.LittleEndian.Uint32(rest) }
		size := chunkHeader + int(binary.LittleEndian.Uint16(rest[4:]))
		if size > len(rest) { // torn, unless it is the length that is wrong
			for i, sum := chunkHeader-1, uint32(0); i < len(rest); i++ {
				if sum = crc32.Update(sum, castagnoli, rest[i:i+1]); matches(sum) {
					return false
				}
			}
			return true
		}
		if !matches(crc32.Checksum(rest[chunkHeader-1:size], castagnoli)) {
			return !slices.ContainsFunc(rest, func(b byte) bool { return b != 0 })
		}
		at += size
	}
	return true
}
