{{- range $service := include "keysplit.services" . | fromJsonArray }}
{{- $it := dict "root" $ "service" $service }}
{{- $own := get $.Values $service }}
{{- $secrets := include "keysplit.merged" (merge (dict "kind" "secrets") $it) | fromJson }}
---
# Nothing is kept on disk. A StatefulSet gives each pod a lasting name, and so a
# transactional id with which it ends its predecessor's open transaction at once.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "keysplit.name" $it }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "keysplit.labels" $it | nindent 4 }}
spec:
  serviceName: {{ include "keysplit.name" $it }}-pods
  {{- if hasKey $own "replicas" }}
  replicas: {{ $own.replicas }}
  {{- end }}
  podManagementPolicy: Parallel
  # Lets the group settle between the steps of a rolling update.
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "keysplit.selector" $it | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keysplit.selector" $it | nindent 8 }}
        {{- with $.Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with $.Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ $.Values.terminationGracePeriodSeconds }}
      {{- range $field, $value := dict
        "securityContext" $.Values.podSecurityContext
        "imagePullSecrets" $.Values.image.pullSecrets
        "serviceAccountName" $.Values.serviceAccountName
        "priorityClassName" $.Values.priorityClassName
        "nodeSelector" $.Values.nodeSelector
        "tolerations" $.Values.tolerations
        "affinity" $.Values.affinity }}
      {{- if $value }}{{ dict $field $value | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keysplit.selector" $it | nindent 14 }}
      containers:
        - name: {{ $service }}
          {{- $repository := required "image.repository is not set: build the Dockerfile and push it to your registry" $.Values.image.repository }}
          image: {{ printf "%s:%s" $repository (required "image.tag is not set: give the tag that you pushed" $.Values.image.tag) | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [{{ $service }}]
          env: {{- include "keysplit.env" (merge (dict "secrets" $secrets) $it) | nindent 12 }}
          ports:
            - {name: http, containerPort: 9740}
          # HTTP is served once Kafka has answered.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          # Passes during a restore, an outage of Kafka or a quota, which a restart would not help.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Fails during an outage, and for a moment in each rebalance, which the threshold rides out.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          resources: {{- toYaml $own.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          {{- if or $secrets $.Values.extraVolumeMounts }}
          volumeMounts:
            {{- if $secrets }}
            - {name: secrets, mountPath: /etc/keysplit/secrets, readOnly: true}
            {{- end }}
            {{- with $.Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
          {{- end }}
      {{- if or $secrets $.Values.extraVolumes }}
      volumes:
        {{- if $secrets }}
        - name: secrets
          projected:
            sources:
              {{- range $name, $secret := $secrets }}
              - secret:
                  name: {{ $secret.name | quote }}
                  items: [{key: {{ $secret.key | quote }}, path: {{ $name | quote }}}]
              {{- end }}
        {{- end }}
        {{- with $.Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- end }}
{{- end }}
