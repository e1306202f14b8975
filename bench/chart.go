//go:build linux

package main

import (
	"errors"
	"os"
	"slices"

	"github.com/go-analyze/charts"
)

var charted = []figure{small, large, latency, redisWrites, gapAfterKill, gapAfterPause}

const panelWidth, panelHeight = 470, 200

// draw writes a bar chart for each of the main figures that were measured, two in a row.
func (r *results) draw(path string) error {
	figures := slices.DeleteFunc(slices.Clone(charted), func(f figure) bool { return r.systems[f] == nil })
	if len(figures) == 0 {
		return errors.New("none of the chart's figures was measured")
	}
	width, height := 2*panelWidth, (len(figures)+1)/2*panelHeight
	page := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: width, Height: height})
	page.FilledRect(0, 0, width, height, charts.ColorWhite, charts.ColorWhite, 0)
	for i, f := range figures {
		left, top := i%2*panelWidth, i/2*panelHeight
		panel := page.Child(charts.PainterBoxOption(charts.NewBox(left, top, left+panelWidth, top+panelHeight)))
		if err := panel.BarChart(r.bars(f)); err != nil {
			return err
		}
	}
	svg, err := page.Bytes()
	if err != nil {
		return err
	}
	return os.WriteFile(path, svg, 0o644)
}

func (r *results) bars(f figure) charts.BarChartOption {
	var names []string
	var medians []float64
	for _, system := range slices.Backward(r.systems[f]) { // the first bar is at the bottom
		names, medians = append(names, system), append(medians, r.median(f, system))
	}
	better := "; less is better"
	if f.unit == small.unit || f.unit == redisWrites.unit {
		better = "; more is better"
	}
	text := charts.NewFontStyleWithSize(10)
	o := charts.NewBarChartOptionWithData([][]float64{medians})
	o.Horizontal, o.Padding = true, charts.NewBoxEqual(12)
	o.Title = charts.TitleOption{Text: f.title + " (" + f.unit + better + ")", FontStyle: text}
	o.CategoryAxis = charts.CategoryAxisOption{Labels: names, LabelFontStyle: text}
	o.ValueAxis = []charts.ValueAxisOption{{Show: new(false), Min: new(0.0), Max: new(1.3 * slices.Max(medians))}}
	o.SeriesList[0].Label = charts.SeriesLabel{Show: new(true), ValueFormatter: number, FontStyle: text}
	return o
}
