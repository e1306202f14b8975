package monitor

import (
	"encoding/json"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The types of this file are what the page reads. They are no interface for others.

type status struct {
	App, Version string
	Time         time.Time
	Replicas     []string
	Name, State  string
	Reason       string
	Rival        string
	Pairs        []string
	Transfer     view.Transfer
	Members      []member
	Layers       []layer
	Views        []change
	Viewless     bool
	Partitions   []Partition
}

type member struct {
	Name, Address, Role string
	Lag                 float64
}

type layer struct {
	Name     string
	Up, Down uint64
	Values   []value
}

type value struct {
	Name, Help string
	Value      float64
	Limit      int // of a queue
	Histogram  bool
	Count      uint64 // of a histogram, whose Value is the sum
}

type change struct {
	Time             time.Time
	Number           string
	Members, Joiners []string
}

// serveStatus describes the replica that the query names, or else the first.
func (s Subject) serveStatus(w http.ResponseWriter, request *http.Request) {
	replicas := s.Replicas()
	if len(replicas) == 0 {
		http.Error(w, "no replica is running", http.StatusServiceUnavailable)
		return
	}
	r := replicas[max(0, slices.IndexFunc(replicas, func(r Replica) bool { return r.Status.Name == request.FormValue("replica") }))]
	report, err := r.report(request.Context())
	st := status{
		App: s.App, Version: s.Version, Time: time.Now(), Name: r.Status.Name, State: r.Status.State.String(), Reason: r.Status.Reason,
		Pairs: strings.Fields(r.Summary), Transfer: r.Status.Transfer, Members: members(&r, report), Layers: layers(report),
	}
	if err != nil {
		st.State, st.Reason = "stuck", err.Error()
	}
	if st.Viewless = r.Viewless; r.Partitions != nil {
		st.Partitions = r.Partitions()
	}
	if r.Status.Rival != 0 {
		st.Rival = r.Status.Rival.String()
	}
	for _, other := range replicas {
		st.Replicas = append(st.Replicas, other.Status.Name)
	}
	for _, c := range slices.Backward(r.Views) {
		st.Views = append(st.Views, change{c.At, strconv.FormatUint(c.View.Number, 10), names(c.View.Members), names(c.View.Joiners)})
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(st) // the client may have gone
}

func names(members []view.Member) (all []string) {
	for _, m := range members {
		all = append(all, m.Name)
	}
	return all
}

func members(r *Replica, report stack.Report) (all []member) {
	v, lags := r.Status.View, report.Samples("member_lag_bytes")
	for _, m := range v.All() {
		row := member{Name: m.Name, Address: m.Addr.String(), Role: "member"}
		switch {
		case slices.Contains(r.Status.Absent, m.Name):
			row.Role = "absent"
		case v.IsJoiner(m.ID):
			row.Role = "joiner"
		case m.ID == v.Leader().ID && r.Status.State != view.Minority && !r.Viewless:
			row.Role = "leader"
		}
		if i := slices.IndexFunc(lags, func(s stack.Sample) bool { return s.Of == m.Name }); i >= 0 {
			row.Lag = lags[i].Value
		}
		all = append(all, row)
	}
	for _, name := range r.Status.Absent {
		if !slices.ContainsFunc(all, func(m member) bool { return m.Name == name }) {
			all = append(all, member{Name: name, Role: "absent"})
		}
	}
	return all
}

// layers returns the top one first.
func layers(report stack.Report) (all []layer) {
	for i, name := range layerNames(report) {
		l := layer{Name: name, Up: report[i].Up, Down: report[i].Down}
		for _, m := range report[i].Metrics {
			for _, s := range m.Samples {
				v := value{Name: strings.TrimSpace(m.Name + " " + s.Of), Help: m.Help, Value: s.Value}
				if m.Kind == stack.KindHistogram {
					v.Histogram = true
					v.Count = s.Buckets[len(s.Buckets)-1].Count
				}
				if m.Name != "member_lag_bytes" && !math.IsNaN(v.Value) && !math.IsInf(v.Value, 0) { // which JSON cannot say
					l.Values = append(l.Values, v)
				}
			}
		}
		for _, b := range report[i].Buffers {
			if b.Name != "inbox" || b.Size > 0 { // every layer has one
				l.Values = append(l.Values, value{Name: b.Name, Value: float64(b.Size), Limit: b.Limit})
			}
		}
		all = append(all, l)
	}
	slices.Reverse(all)
	return all
}
