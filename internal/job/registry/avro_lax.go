package registry

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
)

// relaxAvro rewrites schemas without what the library refuses, although registries
// accept it and it has no effect on the bytes: defaults, which are often of the wrong
// type, sort orders, decimals that Avro says to ignore, and a type that is defined twice alike.
func relaxAvro(sources []source) ([]source, error) {
	relaxed, defined := slices.Clone(sources), avroDefinitions{}
	for i, s := range sources {
		var node any
		if err := json.Unmarshal([]byte(s.text), &node); err != nil {
			return nil, err
		}
		text, err := json.Marshal(defined.relax(node, ""))
		if err != nil {
			return nil, err
		}
		relaxed[i].text = string(text)
	}
	return relaxed, nil
}

// avroDefinitions has the JSON of the types defined so far, by full name.
type avroDefinitions map[string]map[string]any

// relax returns a copy of a type, or of a list of them.
func (defined avroDefinitions) relax(node any, namespace string) any {
	switch node := node.(type) {
	case []any:
		list := make([]any, len(node))
		for i, inner := range node {
			list[i] = defined.relax(inner, namespace)
		}
		return list
	case map[string]any:
		if name, ok := node["name"].(string); ok && (node["fields"] != nil || node["symbols"] != nil || node["size"] != nil) {
			if own, ok := node["namespace"].(string); ok {
				namespace = own
			}
			if name = fullName(namespace, name); reflect.DeepEqual(defined[name], node) {
				return name
			}
			defined[name], namespace = node, namespaceOf(name)
		}
		relaxed := maps.Clone(node)
		delete(relaxed, "default")
		delete(relaxed, "order")
		precision, _ := node["precision"].(float64)
		if scale, _ := node["scale"].(float64); node["logicalType"] == "decimal" && precision < max(1, scale) {
			delete(relaxed, "logicalType")
		}
		for _, part := range []string{"type", "fields", "items", "values"} {
			if node[part] != nil {
				relaxed[part] = defined.relax(node[part], namespace)
			}
		}
		return relaxed
	}
	return node
}
