//go:build unix

package process

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// fails runs the binary, which must exit with status for the given reason.
func fails(t *testing.T, status int, reason string, args ...string) {
	t.Helper()
	p, got := script(t, "", args...)
	assert.Equal(t, status, got)
	assert.Contains(t, p.stderr.String(), reason)
}

func succeeds(t *testing.T, input string, args ...string) *proc {
	t.Helper()
	p, status := script(t, input, args...)
	require.Equal(t, 0, status)
	return p
}

func TestABackupUnderLoadIsConsistentAndFoundsANewGroup(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		const registers = 1 << 18
		c.flags = append(c.flags, "--registers", strconv.Itoa(registers))
		c.bootstrap(3)
		b := c.servers[1]
		b.fill(registers)
		// The first and the last register are written in turn, far apart in the file.
		l := c.startLoad(c.servers[1:2], 1, func(l *load, conn *client) error {
			err := conn.send("ADD 0 1\nADD 262143 1\n")
			for i := 0; err == nil && i < 2; i++ {
				_, err = conn.reply()
			}
			l.acked.Add(1)
			return err
		})
		l.progress(20)
		before, file := l.acked.Load(), filepath.Join(t.TempDir(), "backup")
		succeeds(t, "", "backup", "--from", b.listen, file)
		l.finish()
		old := b.status()
		c.killAll()

		fresh := newDurableCluster(t, "--mode", old["mode"])
		first := fresh.add()
		restore := succeeds(t, "", "restore", "--data", first.dir, file)
		assert.Contains(t, restore.stderr.String(), "--mode "+old["mode"]+" --registers 262144")
		first.start()
		joiner := fresh.add("--join", first.bind).start()
		fresh.converge(first, joiner)
		assert.NotEqual(t, old["group"], joiner.status()["group"])
		assert.Equal(t, "4097", joiner.ask("LER 4097"))
		low, _ := strconv.ParseInt(joiner.ask("LER 262143"), 10, 64)
		high, _ := strconv.ParseInt(joiner.ask("LER 0"), 10, 64)
		assert.GreaterOrEqual(t, low, before)
		assert.Contains(t, []int64{0, 1}, high-low)
	})
}

func TestBackupAndRestoreDestroyNothing(t *testing.T) {
	t.Parallel()
	password := tempFile(t, "secret")
	c := newDurableCluster(t, "--password-file", password)
	a := c.add().start()
	conn := a.client()
	require.NoError(t, conn.send("AUTH secret\nESCREVER 1 7\n"))
	for range 2 {
		reply, _ := conn.reply()
		require.Equal(t, "OK", reply)
	}
	dir := t.TempDir()
	file, target := filepath.Join(dir, "backup"), filepath.Join(dir, "data")
	from := []string{"backup", "--from", a.listen, "--password-file", password}
	whole := succeeds(t, "", append(from, "-")...).stdout.String()
	succeeds(t, "", append(from, file)...)
	succeeds(t, "", append(from, file)...) // in place of the earlier one
	before := fingerprint(t, dir)
	fails(t, 1, "needs a password", "backup", "--from", a.listen, file)
	fails(t, 1, "was given for --listen", "backup", "--from", a.bind, file)
	fails(t, 1, "exists, and it is not a backup", append(from, password)...)
	fails(t, 1, "is in a data directory", append(from, filepath.Join(a.dir, "snapshot-9"))...)
	fails(t, 2, "use backup --from", "backup", file)
	assert.Equal(t, before, fingerprint(t, dir))

	fails(t, 1, "already holds a server's state", "restore", "--data", a.dir, file)
	fails(t, 1, "is not a backup", "restore", "--data", target, password)
	fails(t, 1, "cut short", "restore", "--data", target, tempFile(t, whole[:len(whole)-1]))
	fails(t, 1, "damaged", "restore", "--data", target, tempFile(t, whole[:len(whole)-100]+"x"+whole[len(whole)-99:]))
	run := []string{"--data", target, "--bind", freeAddr(), "--group", t.Name()}
	fails(t, 1, "a restore into this directory has not finished", run...)
	succeeds(t, whole, "restore", "--data", target, "-")
	fails(t, 3, `mode is "besteffort" here but "atomic" in the directory `+target,
		append(run, "--mode", "besteffort")...)
	assert.Equal(t, "7\n", succeeds(t, "LER 1\n", run...).stdout.String())

	other, link := newCluster(t).add().start(), filepath.Join(t.TempDir(), "link")
	require.Equal(t, "0", other.ask("LER 1"))
	require.NoError(t, os.Symlink(file, link))
	fails(t, 1, "is a backup of group", "backup", "--from", other.listen, link)
	succeeds(t, "", append(from, link)...)
	_, err := os.Readlink(link)
	assert.NoError(t, err, "the link is followed, not replaced")
}

// Each directory under testdata was written by the version that introduced its
// format, as docs/storage.md says. None may ever be changed.
func TestWhatEveryFormatHasStoredStillOpens(t *testing.T) {
	t.Parallel()
	formats, err := filepath.Glob("testdata/format-*")
	require.NoError(t, err)
	require.NotEmpty(t, formats)
	for _, format := range formats {
		want, err := os.ReadFile(filepath.Join(format, "replies.txt"))
		require.NoError(t, err)
		check := func(c *cluster) {
			c.converge(c.servers...)
			for _, s := range c.servers {
				status := s.status()
				got := []string{
					s.ask("LER 0"), s.ask("LER 1"), s.ask("LER 2"), s.ask("LER 4999"),
					status["applied"], status["digest"],
				}
				assert.Equal(t, strings.Fields(string(want)), got, format)
			}
		}
		c := newDurableCluster(t, "--group", "fixture")
		first := c.add()
		for _, s := range []*server{first, c.add("--join", first.bind)} {
			require.NoError(t, os.CopyFS(s.dir, os.DirFS(filepath.Join(format, s.name))))
			s.start()
		}
		check(c)

		c = newDurableCluster(t)
		succeeds(t, "", "restore", "--data", c.add().dir, filepath.Join(format, "backup"))
		c.servers[0].start()
		check(c)
	}
}
