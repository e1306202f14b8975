//go:build unix

package outside

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var screenshots = flag.String("screenshots", "", "a directory to save pictures of the status page in")

func TestTheStatusPageFollowsTheGroup(t *testing.T) {
	const hostile = `<img/src=x/onerror=document.title='owned'>`
	c, seed := newCluster(t), freeAddr(t)
	a := c.start("--name", "a", "--bind", seed, "--data", t.TempDir())
	b := c.start("--name", "b", "--bind", freeAddr(t), "--join", seed, "--data", t.TempDir())
	third := c.start("--name", hostile, "--bind", freeAddr(t), "--join", seed, "--data", t.TempDir())

	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	// The browser can reach nothing but loopback, so the page needs nothing else.
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.NoSandbox, chromedp.WindowSize(1280, 1000),
		chromedp.WSURLReadTimeout(patience), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	require.NoError(t, chromedp.Do(ctx, chromedp.Navigate("http://"+b.web+"/")))
	text := func(expression string) string {
		value, err := chromedp.Run(ctx, chromedp.Evaluate[string](expression))
		require.NoError(t, err)
		return value
	}
	shows := func(id, pattern string) {
		t.Helper()
		var last string
		defer func() {
			if t.Failed() {
				t.Logf("it shows %q", last)
			}
		}()
		await(t, id+" to show "+pattern, func() bool {
			last = text(`document.getElementById("` + id + `").innerText`)
			return regexp.MustCompile(pattern).MatchString(last)
		})
	}
	picture := func(name string) {
		if *screenshots != "" {
			png, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
			require.NoError(t, err)
			require.NoError(t, os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o600))
		}
	}

	shows("state", "^serving$")
	shows("members", `(?s)^a\tleader.*b \(this one\)\tmember.*`+regexp.QuoteMeta(hostile)+`\tmember`)
	shows("layers", `(?s)^register\n↑ 0\n↓ 0\n.*control.*propagation/atomic.*statetransfer.*raft.*disk.*reliable.*gossip.*transport`)
	assert.Equal(t, "b: serving, 0 images", text(`document.title + ", " + document.images.length + " images"`))

	client := redis.NewClient(&redis.Options{Addr: b.listen, MaxRetries: -1})
	defer func() { _ = client.Close() }()
	go func() {
		for ctx.Err() == nil {
			client.Do(ctx, "ADD", 1, 1)
			time.Sleep(time.Millisecond)
		}
	}()
	shows("layers", `^register\n↑ \d+\n↓ [1-9]\d`)
	picture("serving")

	third.kill()
	shows("members", regexp.QuoteMeta(hostile)+`\tabsent`)
	shows("views", `^\d+\t[^\t]+\ta b\s*\n`)
	a.kill()
	shows("state", "^minority$")
	shows("reason", "no majority")
	picture("minority")
	b.kill()
	shows("state", "^unreachable$")
}
