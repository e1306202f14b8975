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

const hostile = `<img/src=x/onerror=document.title='owned'>`

// A page is a server's status page, open in a browser.
type page struct {
	t   *testing.T
	ctx context.Context
}

func browse(t *testing.T, s server) page {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	// The browser can reach nothing but loopback, so the page needs nothing else.
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox,
		chromedp.WindowSize(1280, 1000),
		chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	require.NoError(t, chromedp.Do(ctx, chromedp.Navigate("http://"+s.web+"/")))
	return page{t, ctx}
}

func (p page) text(expression string) string {
	value, err := chromedp.Run(p.ctx, chromedp.Evaluate[string](expression))
	require.NoError(p.t, err)
	return value
}

func (p page) gives(expression, pattern string) {
	p.t.Helper()
	var last string
	defer func() {
		if p.t.Failed() {
			p.t.Logf("it gives %q", last)
		}
	}()
	await(p.t, expression+" to give "+pattern, func() bool {
		last = p.text(expression)
		return regexp.MustCompile(pattern).MatchString(last)
	})
}

func (p page) shows(id, pattern string) {
	p.t.Helper()
	p.gives(`document.getElementById("`+id+`").innerText`, pattern)
}

func (p page) picture(name string) {
	if *screenshots != "" {
		png, err := chromedp.Run(p.ctx, chromedp.FullScreenshot(100))
		require.NoError(p.t, err)
		require.NoError(p.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o600))
	}
}

func TestTheStatusPageFollowsTheGroup(t *testing.T) {
	c, seed := newCluster(t, "regserver"), freeAddr(t)
	a := c.start("--name", "a", "--bind", seed, "--data", t.TempDir())
	b := c.start("--name", "b", "--bind", freeAddr(t), "--join", seed, "--data", t.TempDir())
	third := c.start("--name", hostile, "--bind", freeAddr(t), "--join", seed, "--data", t.TempDir())

	p, ctx := browse(t, b), t.Context()
	p.shows("state", "^serving$")
	p.shows("members", `(?s)^a\tleader.*b \(this one\)\tmember.*`+regexp.QuoteMeta(hostile)+`\tmember`)
	p.shows("layers", `(?s)^register\n↑ 0\n↓ 0\n`+
		`.*control.*propagation/atomic.*statetransfer.*raft.*disk.*reliable.*gossip.*transport`)
	assert.Equal(t, "b: serving, 0 images", p.text(`document.title + ", " + document.images.length + " images"`))

	client := redis.NewClient(&redis.Options{Addr: b.listen, MaxRetries: -1})
	defer func() { _ = client.Close() }()
	go func() {
		for ctx.Err() == nil {
			client.Do(ctx, "ADD", 1, 1)
			time.Sleep(time.Millisecond)
		}
	}()
	p.shows("layers", `^register\n↑ \d+\n↓ [1-9]\d`)
	p.picture("serving")

	third.kill()
	p.shows("members", regexp.QuoteMeta(hostile)+`\tabsent`)
	p.shows("views", `^\d+\t[^\t]+\ta b\s*\n`)
	a.kill()
	p.shows("state", "^minority$")
	p.shows("reason", "no majority")
	p.picture("minority")
	b.kill()
	p.shows("state", "^unreachable$")
}

func TestTheStatusPageMapsThePartitions(t *testing.T) {
	c, seed := newCluster(t, "kvserver"), freeAddr(t)
	a := c.start("--name", "a", "--bind", seed)
	b := c.start("--name", "b", "--bind", freeAddr(t), "--join", seed)
	third := c.start("--name", hostile, "--bind", freeAddr(t), "--join", seed)
	p := browse(t, a)
	count := func(class string) string {
		return `String(document.querySelectorAll("#map .` + class + `").length)`
	}
	p.gives(count("well"), "^256$")
	p.gives(count("mine"), `^1\d\d$`)
	p.shows("members", regexp.QuoteMeta(hostile))
	assert.Equal(t, "a: serving, 0 images", p.text(`document.title + ", " + document.images.length + " images"`))
	p.shows("layers", `clock behind\s+\d+\.\d+ s`)
	p.picture("partitions")
	b.kill()
	third.kill()
	p.gives(count("short"), "^256$")
	p.shows("members", `b\tabsent`)
	p.shows("state", "^serving$")
	p.picture("short")
}
