package console

import (
	"maps"
	"strings"
	"unicode"

	"github.com/qmesh/qmesh/protocol"
)

// labelFields are labels as a form has them: the site, and the others in one line.
type labelFields struct{ Site, Others string }

func newLabelFields(labels protocol.Labels) labelFields {
	others := maps.Clone(labels)
	delete(others, protocol.SiteLabel)
	return labelFields{labels.Site(), strings.ReplaceAll(others.String(), ",", ", ")}
}

// words splits a field at commas and spaces.
func words(field string) []string {
	return strings.FieldsFunc(field, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// labels returns those that were typed. It returns nil if the form has no such fields, as for an operator who may give none.
func (r *request) labels() (protocol.Labels, error) {
	if !r.PostForm.Has("site") && !r.PostForm.Has("labels") {
		return nil, nil
	}
	labels, pairs := make(protocol.Labels), words(r.PostForm.Get("labels"))
	if site := r.field("site"); site != "" {
		pairs = append(pairs, protocol.SiteLabel+"="+site)
	}
	for _, pair := range pairs {
		key, value, err := protocol.ParseLabel(pair)
		if err != nil {
			return nil, err
		}
		if before, given := labels[key]; given && before != value {
			return nil, protocol.Errorf(protocol.InvalidRequest, "the label %s is both %s and %s", key, before, value).WithHint("give each key once")
		}
		labels[key] = value
	}
	return labels, nil
}

// givenLabels is labels for a form that starts blank, where none leaves a machine those that it has or inherits.
func (r *request) givenLabels() (protocol.Labels, error) {
	labels, err := r.labels()
	if len(labels) == 0 {
		return nil, err
	}
	return labels, nil
}

// overlay returns the labels below, with those on top in their place.
func overlay(below, top protocol.Labels) protocol.Labels {
	merged := make(protocol.Labels)
	maps.Copy(merged, below)
	maps.Copy(merged, top)
	return merged
}
