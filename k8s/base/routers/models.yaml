# The servers of every model that is added with ../servers, so that the fleet file need not name each.
apiVersion: v1
kind: Service
metadata:
  name: dlb-models
spec:
  clusterIP: None
  selector: {dlb/server-of: dlb}
  ports:
    - {name: http, port: 8000, targetPort: http}
