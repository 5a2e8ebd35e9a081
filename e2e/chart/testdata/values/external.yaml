existingSecret: mine
nats: {enabled: false}
externalNats:
  url: tls://a.example.com:4222,tls://b.example.com:4222
  credsSecret: nats-user
  tlsSecret: nats-certificates
  clientCert: true
ingress: {enabled: true, className: alb, preset: alb, host: rejoin.example.com}
networkPolicy: {enabled: true}
